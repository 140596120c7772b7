import re
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def test_the_readmes_code_runs_and_is_right():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    # Its readings come from conductances 2, 1 and 1, which put the tee at 7.
    np.testing.assert_allclose(names["result"].fluxes.iloc[0], [8, 6, 2], rtol=1e-3)
