"""Results stored in one environment, opened in another: `exchange write|read FOLDER`.

`make check-versions` runs this on the oldest and newest pandas, with and without pyarrow.
"""

import pickle
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from tests.released.examples import examples, readings
from tests.released.test_stored import assert_reads_as

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    action, folder = sys.argv[1], Path(sys.argv[2])
    here = f"pandas {pd.__version__} with{'' if find_spec('pyarrow') else 'out'} pyarrow"
    if action == "write":
        stored = {name: (item, readings(item)) for name, item in examples().items()}
        (folder / here).write_bytes(pickle.dumps(stored, pickle.HIGHEST_PROTOCOL))
    else:
        for file in sorted(folder.iterdir()):
            stored = pickle.loads(file.read_bytes())
            for item, expected in stored.values():
                assert_reads_as(item, expected, 1e-4)
                assert repr(item)
            print(f"{len(stored)} results from {file.name} open on {here}")
