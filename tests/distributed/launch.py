"""Runs many cases in one set of processes, since starting them is what takes the time.

python -m tests.distributed.launch FOLDER [fork] [fsdp] [ddp | torchrun]
"""

import json
import os
import socket
import sys
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from tests.distributed import wrapper_cases

SIZES = {"torchrun": 2, "fork": 3, "fsdp": 2, "ddp": 2}
FORKED = {"fork", "fsdp"}


def cases(launcher):
    """Three forked ranks run all. Two ranks run the main ones, started as users start them."""
    if launcher == "torchrun":
        return [
            wrapper_cases.padding_is_not_counted,
            wrapper_cases.uneven_and_empty_shards,
            wrapper_cases.an_error_on_one_rank_reaches_all,
        ]
    from tests.distributed import sharded_cases, trainer_cases

    if launcher == "fsdp":
        return sharded_cases.CASES
    if launcher == "ddp":  # the first trainer starts the other process
        return [trainer_cases.fit_then_test]
    return wrapper_cases.CASES + trainer_cases.CASES


def run_cases(launcher, folder):
    os.chdir(folder)
    if launcher != "ddp":
        dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank, outcomes = int(os.environ.get("LOCAL_RANK", 0)), {}
    for case in cases(launcher):
        torch.manual_seed(0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", "Every rank read the same")
                case(rank, SIZES[launcher])
            outcomes[case.__name__] = "passed"
        except BaseException:
            outcomes[case.__name__] = traceback.format_exc()
            raise  # the ranks are out of step now
        finally:
            Path(f"{launcher}-{rank}.json").write_text(json.dumps(outcomes))
    dist.barrier()
    dist.destroy_process_group()


def forked(rank, launcher, port, folder):
    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": SIZES[launcher], "MASTER_PORT": port}
    os.environ.update({name: str(x) for name, x in place.items()}, MASTER_ADDR="127.0.0.1")
    run_cases(launcher, folder)


if __name__ == "__main__":
    folder, *launchers = sys.argv[1:]
    # Lightning starts its second process with the same arguments.
    for launcher in [] if "LOCAL_RANK" in os.environ else sorted(FORKED.intersection(launchers)):
        cases(launcher)  # imported once for all ranks
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        torch.multiprocessing.start_processes(
            forked, (launcher, port, folder), SIZES[launcher], start_method="fork"
        )
    for launcher in set(launchers) - FORKED:
        run_cases(launcher, folder)
