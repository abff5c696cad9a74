"""Tests of an instrument.

contrasts         which sums over the outcome's bins each test looks at
inequalities      tests that such sums are not positive, from estimates and draws
pooled            Kitagawa's pooled bootstrap, for a simple random sample
arms              a design's masses by bin, with their sampling error
instrument_tests  the tests of a design, and ``test_validity``
assumption_test   a test's result
"""
