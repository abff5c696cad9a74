"""Card (1995): does schooling raise wages, if living near a college is not a valid instrument?"""

import ivsensitivity as ivs

regions = " + ".join(f"reg66{k}" for k in range(2, 10))
controls = f"exper + expersq + black + smsa + south + smsa66 + {regions}"
report = ivs.audit(f"lwage ~ [educ ~ nearc4] + {controls}", ivs.datasets.load_college())
print(report.summary())
report.plot().savefig("college.png", dpi=110)
