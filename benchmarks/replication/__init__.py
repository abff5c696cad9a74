"""Every replication table in the manual: ``python -m benchmarks.replication --data FOLDER``.

A method's file defines ``run(data)``, which returns or yields rows as the other benchmarks do.
``data(name)`` reads one of the files in ``SOURCES`` from the folder.
"""

# The files that cannot ship, since their owners' terms are not known: study, source and columns.
SOURCES = {
    "social_norms.csv": (
        "Bursztyn, González and Yanagizawa-Drott (2020), the 381 households with a follow-up",
        "github.com/ScarletWu/Misperceived-Social-Norms-Women-Working-Outside-the-Home-in-Saudi-"
        "Arabia",
        "informed, signed_up, labor_index, meeting",
    ),
    "child_soldiering.csv": (
        "Blattman and Annan (2010), the 448 rows with a positive wage, which is unlogged",
        "github.com/chadhazlett/ps200c-2026",
        "wage, abducted, age, household_size",
    ),
    "oregon.csv": (
        "Finkelstein et al. (2012), the 23,107 rows of the 12-month survey",
        "github.com/TaddyLab/MBA",
        "doc_any, medicaid, selected, numhh, household_id, weight",
    ),
    "lalonde.csv": (
        "LaLonde (1986) and Dehejia and Wahba (1999), the 687 rows in sample1 or sample3",
        "github.com/mattmasten/tesensitivity",
        "treat, age, education, black, hispanic, married, nodegree, "
        "re74, re75, re78, re74pos, re75pos, sample1, sample3",
    ),
    "lalonde_tesensitivity_bounds.csv": (
        "The four tables of bounds in the vignette of Stata's tesensitivity",
        "github.com/mattmasten/tesensitivity",
        "spec, c, lower, upper",
    ),
}
