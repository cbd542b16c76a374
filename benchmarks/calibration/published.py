"""Published eigenvalues, read second-hand, each with the relative error of its digits.

L-shape, regular polygons and ellipse: the tables of lappy (github.com/hjrrockies/lappy), and
R. S. Jones, OEIS A262701, A262823, A263202. Drums: T. A. Driscoll, SIAM Review 39 (1997).
Slit: the examples of fem4m. Paine's and Mathieu's problems: Matslise.
"""

import itertools
from typing import NamedTuple

_LOWEST_FEW = 6
_NEAR_ZERO = 1e-2


class Known(NamedTuple):
    eigenvalues: list[float]
    precision: float = 1e-14
    """Relative to `scales`."""

    @property
    def scales(self) -> list[float]:
        """|λ|, or for a value near zero the widest gap between the lowest few eigenvalues."""
        pairs = itertools.pairwise(self.eigenvalues[:_LOWEST_FEW])
        gap = max((high - low for low, high in pairs), default=0.0)
        return [abs(each) if abs(each) > _NEAR_ZERO * gap else gap for each in self.eigenvalues]


LSHAPE = Known(
    [
        9.63972384402194,
        15.197251926454308,
        19.739208802178716,
        29.521481114144848,
        31.912635957137752,
        41.47450989021491,
        44.94848778135119,
        49.34802200544679,
        49.34802200544679,
        56.70960988738507,
    ],
    1e-12,
)
DRUM = Known(
    [
        2.5379439998,
        3.65550971352,
        5.17555935622,
        6.53755744376,
        7.24807786256,
        9.2092949984,
        10.5969856913,
        11.5413953956,
        12.3370055014,
        13.0536540557,
    ],
    1e-11,
)
PENTAGON = Known(
    [
        7.95708938934946,
        20.1062816449083,
        20.1062816449083,
        35.6546942178269,
        35.6546942178269,
        41.3139358127992,
    ],
    1e-12,
)
HEXAGON = Known(
    [
        7.15533913392604,
        18.1316778655306,
        18.1316778655306,
        32.4518575144003,
        32.4518575144003,
        37.4913528767986,
    ],
    1e-12,
)
ELLIPSE = Known(
    [
        3.56672660292888,
        6.27543062018527,
        10.0284016204549,
        11.7366654340907,
        14.8773041353564,
        15.9239639768904,
    ],
    1e-12,
)
SLIT = Known([8.3713297112, 12.337005501361698], 1e-10)
PAINE = Known(
    [4.89666937996706, 10.0451898932525, 16.0192672504925, 23.2662709400247, 32.2637070458075],
    1e-11,
)
MATHIEU = Known([-0.110248816992, 3.917024772998, 9.047739259809, 16.032970081406], 1e-11)
