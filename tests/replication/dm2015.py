"""Davidson and MacKinnon (2015), sections 6 to 8, at n = 400 with 8 restrictions.

The paper draws its results and prints none, so each cell is a sentence of its text, read as a range.
"""

import numpy as np

from tests.replication.cells import Cell
from weakid.simulate import Overidentified

NEAR, OVER, FAR_OVER, UNDER, FAR_UNDER = (4, 6), (5.5, 100), (15, 100), (0, 5), (0, 2.5)
# What the text says; the test; the bootstrap; the values of a and rho; the range.
CLAIMS = {
    "section 6": [
        ("overrejects very severely", "sargan", None, [(2, 0.9), (2, 0.99), (4, 0.9)], FAR_OVER),
        ("overrejects very severely", "basmann", None, [(2, 0.9), (4, 0.9)], FAR_OVER),
        ("underrejects severely", "lr", None, [(2, 0), (2, 0.5)], FAR_UNDER),
        ("underrejects severely", "lr-linear", None, [(2, 0), (2, 0.5)], FAR_UNDER),
        ("underrejects severely", "fuller-lr", None, [(2, 0), (2, 0.5)], FAR_UNDER),
        ("overrejects slightly", "lr", None, [(8, 0.5), (8, 0.9), (16, 0.9)], (5, 6)),
        ("overrejects slightly", "fuller-lr", None, [(8, 0.5), (8, 0.9)], (5, 6)),
        ("over 80% near the singularity", "basmann", None, [(0.3, 0.9999)], (80, 100)),
    ],
    "section 7": [
        ("overrejects severely", "sargan", "iv-r", [(2, 0.9), (2, 0.99)], FAR_OVER),
        ("overrejects", "sargan", "iv-er", [(2, 0.9), (2, 0.99)], OVER),
        ("underrejects", "sargan", "iv-r", [(2, 0)], UNDER),
        ("underrejects very severely", "sargan", "liml-er", [(2, 0), (2, 0.5)], FAR_UNDER),
        ("overrejects", "sargan", "fuller-er", [(2, 0.99)], OVER),
        ("performs well", "sargan", "fuller-er", [(8, 0), (8, 0.5), (8, 0.9)], NEAR),
        ("underrejects very severely", "lr", "fuller-er", [(2, 0)], FAR_UNDER),
        *(
            ("near nominal", test, dgp, [(8, 0), (8, 0.5), (8, 0.9)], NEAR)
            for test in ("lr", "fuller-lr")
            for dgp in ("iv-r", "iv-er", "liml-er", "fuller-er")
        ),
    ],
}


def cells(runs):
    for section, claims in CLAIMS.items():
        for words, test, dgp, points, (low, high) in runs.some(claims, 3):
            for a, rho in points:
                rates, draws = runs.rates(Overidentified(a, rho, dgp=dgp), 4000 if dgp else 400_000)
                label = f"{test} {dgp or ''} a {a}, rho {rho}: {words}"
                yield Cell(
                    f"Davidson and MacKinnon, {section}",
                    label,
                    rates[test],
                    draws,
                    low,
                    np.inf,
                    high,
                )
    # Section 8: with strong instruments the statistics are noncentral chi-square, and the LR
    # test's power falls short of Sargan's only where the instruments are very weak.
    for a, violation in runs.some([(16, 4), (16, 2), (8, 4), (4, 4), (2, 4)], 4):
        rates, draws = runs.rates(
            Overidentified(a, 0.5, violation=violation, dgp="fuller-er"), 4000
        )
        gap = (-100, 0) if a == 2 else (-10, 2) if a == 4 else (-3, 3)
        label = f"a {a}, delta {violation}: LR's power against Sargan's {rates['sargan']:.1f}"
        low, high = np.clip(rates["sargan"] + np.array(gap), 0, 100)
        yield Cell(
            "Davidson and MacKinnon, section 8", label, rates["lr"], draws, low, np.inf, high
        )
