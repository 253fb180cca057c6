"""An example saves its pictures when it is given a folder: python examples/robust_fit.py docs/images"""

import sys
from pathlib import Path

import numpy as np


def save(axes, name):
    if len(sys.argv) > 1:
        np.ravel(axes)[0].figure.savefig(Path(sys.argv[1]) / f"{name}.png", dpi=90)
