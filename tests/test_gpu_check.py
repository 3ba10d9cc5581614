"""Every path of ``make gpu-check``, on the simulated devices."""

import functools

import lightning
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from benchmarks import gpu_check
from tests.simulated_cuda import SimulatedCuda, SimulatedMps

pytestmark = pytest.mark.filterwarnings("ignore")
SIZE = 800, 3  # rows and classes
USERS_NETWORK = "benchmarks/gpu_check.py", "_data/reader.py"


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.fixture(autouse=True)
def _without_a_driver(monkeypatch):
    def trainer_on(device, **options):
        return lightning.Trainer(strategy=SingleDeviceStrategy(device, AnyDevice()), **options)

    def autocast_on(device):
        kinds = {"cuda": SimulatedCuda, "mps": SimulatedMps}
        kind = kinds.get(device.type)
        return kind().autocast(torch.float16) if kind else real(device)

    real = gpu_check.autocast_on
    monkeypatch.setattr(gpu_check, "trainer_on", trainer_on)
    monkeypatch.setattr(gpu_check, "autocast_on", autocast_on)
    for module in (torch.cuda, torch.mps):
        monkeypatch.setattr(module, "get_rng_state", lambda *args: None)
        monkeypatch.setattr(module, "set_rng_state", lambda *args: None)


@functools.cache
def on_the_cpu(name):
    return gpu_check.flattened(gpu_check.PATHS[name](gpu_check.Job("cpu", *SIZE)))


@pytest.mark.parametrize("kind", [SimulatedCuda, SimulatedMps])
@pytest.mark.parametrize("name", gpu_check.PATHS)
def test_a_path_keeps_the_devices_rules_and_agrees_with_the_cpu_even_under_autocast(name, kind):
    with kind() as gpu, gpu.autocast(torch.float16):
        found = gpu_check.flattened(gpu_check.PATHS[name](gpu_check.Job(gpu.device, *SIZE)))
    assert not [line for line in gpu.lowered if not line.startswith(USERS_NETWORK)]
    assert found
    assert not gpu_check.differences(found, on_the_cpu(name))


def test_the_command_says_when_there_is_no_gpu(monkeypatch, capsys):
    monkeypatch.setattr(gpu_check, "find_gpu", lambda: None)
    assert gpu_check.main([]) == 2
    assert "no GPU" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        (lambda job: job.logits, 0, "1 of 1 paths agree"),
        (lambda job: {"probs": job.logits + job.logits.is_cuda}, 1, "DIFFERS in /probs"),
        (lambda job: job.logits.numpy(), 1, "FAILED"),
    ],
)
def test_the_command_fails_on_a_mismatch_or_an_error(monkeypatch, capsys, path, status, words):
    monkeypatch.setattr(gpu_check, "find_gpu", lambda: "cuda")
    monkeypatch.setattr(gpu_check, "PATHS", {"planted": path})
    with SimulatedCuda():
        assert gpu_check.main(["--rows", "100"]) == status
    assert words in capsys.readouterr().out
