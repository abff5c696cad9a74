"""From a user's formula and frame to a `Sample`.

formula      splits a formula into its roles and terms
spelling     what R and Stata users type, and how to write it here
source       finds columns in whatever holds the data
column       one column, with missing values that are held as text found
numerals     numbers held as text
periods      the order of periods
operators    arithmetic and logic as a statistician means them
scope        what the names in a formula stand for
expression   evaluates one factor on chosen rows
beforehand   computes the parts that read other rows, before any row is dropped
binding      turns a factor's code into an expression
rows         which rows are left, and why
coding       turns one column into a role's numbers, or into weights
factors      a factor's values, as a covariate or an instrument
labels       doubts about labels and identifiers
roles        checks the roles against the covariates, and codes them
covariates   the covariates' distinct values and their design matrix
grouping     numbers the distinct rows of several columns
evaluated    puts these steps together
reading      the way in, from a formula or from arrays
sample       the result
"""
