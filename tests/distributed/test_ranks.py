"""Two and three gloo ranks give the result of one process."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.distributed.launch import SIZES, cases

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and process groups")

ROOT = Path(__file__).parents[2]
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]


@pytest.mark.parametrize("launchers", [["torchrun"], ["fork", "fsdp", "ddp"]], ids=" and ".join)
def test_every_case_passes_on_every_rank(launchers, tmp_path):
    start = [*TORCHRUN, f"--nproc-per-node={SIZES['torchrun']}"] if "torchrun" in launchers else []
    command = [sys.executable, *start, "-m", "tests.distributed.launch", str(tmp_path), *launchers]
    environment = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    log = tmp_path / "log.txt"
    with log.open("w") as file:
        process = subprocess.Popen(
            command,
            cwd=tmp_path,
            env=os.environ | environment,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        process.wait(200)
    except BaseException:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)  # the ranks too
        raise

    ending = log.read_text()[-4000:]
    for launcher in launchers:
        ranks = [json.loads(path.read_text()) for path in tmp_path.glob(f"{launcher}-*.json")]
        failures = [text for outcomes in ranks for text in outcomes.values() if text != "passed"]
        assert not failures, "\n".join(failures)
        wanted = dict.fromkeys((case.__name__ for case in cases(launcher)), "passed")
        assert ranks == [wanted] * SIZES[launcher], ending
    assert process.returncode == 0, ending
