"""The mean ratings of twenty observers in Kalenova (2009), Tables 5.1-5.3, on a scale of 1-10."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

SCALE = (1.0, 10.0)
#: αβ of the five images of each scene's colorfulness series.
COLORFULNESS_LEVELS = (0.55, 0.75, 1.0, 1.3, 1.6)
#: Our reading of kmax = 5, 10, original, 30 and 60, as the originals' kurtosis is not published.
VIVIDNESS_LEVELS = (0.25, 0.5, 1.0, 1.5, 3.0)
#: How quality responds to vividness: it keeps rising, or it peaks near the original.
GROUPS = {
    "inlab1": "rising",
    "inlab2": "peaked",
    "inlab5": "rising",
    "jan13am": "peaked",
    "rleaves": "peaked",
}

_QUALITY = {
    "colorfulness": {
        "inlab1": (2.67, 4.50, 6.00, 6.00, 7.17),
        "inlab2": (2.67, 4.83, 7.00, 7.83, 8.67),
        "inlab5": (3.00, 4.50, 5.67, 6.83, 7.67),
        "jan13am": (3.33, 4.83, 7.00, 7.67, 8.17),
        "rleaves": (2.50, 3.50, 4.83, 4.83, 5.83),
    },
    "vividness": {
        "inlab1": (2.56, 4.00, 6.44, 7.19, 8.19),
        "inlab2": (5.88, 6.12, 7.94, 4.29, 3.76),
        "inlab5": (3.18, 4.71, 5.76, 7.29, 8.12),
        "jan13am": (4.29, 5.88, 6.71, 7.41, 5.59),
        "rleaves": (4.65, 5.82, 5.94, 4.76, 5.00),
    },
}
_NATURALNESS = {
    "colorfulness": {
        "inlab1": (2.37, 5.83, 8.12, 9.67, 8.15),
        "inlab2": (2.25, 6.93, 8.93, 9.87, 8.41),
        "inlab5": (3.84, 6.55, 8.34, 9.85, 8.56),
        "jan13am": (3.10, 7.12, 8.67, 9.73, 8.17),
        "rleaves": (3.32, 6.86, 8.16, 9.54, 9.50),
    },
    "vividness": {
        "inlab1": (5.41, 6.34, 8.34, 9.83, 9.12),
        "inlab2": (6.03, 7.98, 9.67, 5.56, 3.98),
        "inlab5": (7.34, 7.53, 9.12, 9.53, 9.34),
        "jan13am": (6.56, 8.96, 9.87, 6.76, 4.87),
        "rleaves": (6.17, 9.10, 8.17, 7.65, 5.35),
    },
}


def thesis_ratings() -> "pd.DataFrame":
    """A row for each of the 50 images: five scenes, two series, five levels."""
    import pandas as pd

    levels = {"colorfulness": COLORFULNESS_LEVELS, "vividness": VIVIDNESS_LEVELS}
    return pd.DataFrame(
        {
            "scene": scene,
            "group": group,
            "series": series,
            "colorfulness": 1.0,
            "vividness": 1.0,
            "quality": _QUALITY[series][scene][index],
            "naturalness": _NATURALNESS[series][scene][index],
        }
        | {series: level}
        for series in levels
        for scene, group in GROUPS.items()
        for index, level in enumerate(levels[series])
    )
