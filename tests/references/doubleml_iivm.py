"""DoubleML's LATE for the 401(k) data, on the folds that CrossFit documents.

`python -m tests.references.doubleml_iivm` prints the stored numbers. It needs DoubleML.
"""

from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import ivsensitivity as ivs

COVARIATES = ["inc", "age", "marr", "fsize"]
STORED = {
    "late": 9.820429084369517,
    "bse": 6.151221318233614,
}  # DoubleML 0.11.4, scikit-learn 1.9.1


def learners():
    """Both are solved exactly, so the numbers do not depend on a version's random stream."""
    logit = LogisticRegression(C=1e8, solver="newton-cholesky", tol=1e-10)
    return {
        "propensity": make_pipeline(StandardScaler(), logit),
        "outcome": make_pipeline(PolynomialFeatures(2), StandardScaler(), Ridge(1.0)),
    }


if __name__ == "__main__":
    import doubleml

    data, used = ivs.datasets.load_401k(), learners()
    model = doubleml.DoubleMLIIVM(
        doubleml.DoubleMLData(data, "nettfa", "p401k", COVARIATES, z_cols="e401k"),
        ml_g=used["outcome"],
        ml_m=used["propensity"],
        ml_r=used["propensity"],
        subgroups={"always_takers": False, "never_takers": True},
        draw_sample_splitting=False,
    )
    model.set_sample_splitting(list(KFold(5, shuffle=True, random_state=0).split(data)))
    model.fit()
    print({"late": float(model.coef[0]), "bse": float(model.se[0])})
