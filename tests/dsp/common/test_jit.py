import os
import subprocess
import sys

import pytest

MODULE = """
import logging, sys
from capastream.dsp.common.jit import compiled

@compiled("float64")
def double(x):
    return 2 * x

logging.basicConfig(stream=sys.stdout, level="INFO", format="%(message).9s")
print(double(21.0))
"""


@pytest.mark.parametrize(("suffix", "kept"), [(".nbi", 0), (".nbc", 0), (".nbc", 100)])
def test_a_damaged_cache_file_is_made_again(tmp_path, suffix, kept):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, tmp_path / "own.py"], env=environment)

    (tmp_path / "own.py").write_text(MODULE)
    run()
    (file,) = tmp_path.rglob(f"*{suffix}")
    os.truncate(file, kept)
    assert (run(), run()) == (b"compiling\n42.0\n", b"42.0\n")
