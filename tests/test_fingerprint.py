import copy
import hashlib
import sys

import pytest
import torch
import torch.distributed as dist
from lightning.fabric import Fabric
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.utils import prune

from tests import populations
from tests.simulated_cuda import SimulatedCuda, SimulatedMps
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._guards.weights import fingerprint, same_weights


def pair():
    return nn.ModuleDict({"net": nn.Linear(3, 3), "average": nn.Linear(3, 3)})


def same(first, second):
    return same_weights(fingerprint(first), fingerprint(second))


def test_renaming_reordering_and_wrapping_keep_it():
    module = pair()
    reordered = nn.ModuleDict({"average": module["average"], "net": module["net"]})
    assert same(module, reordered)
    assert same(module, nn.Sequential(*module.values()))
    assert same(module, nn.ModuleDict({"module": reordered}))
    assert same(module, copy.deepcopy(module).double())


def test_one_changed_value_and_swapped_submodules_change_it():
    module = pair()
    changed = copy.deepcopy(module)
    changed["net"].bias.data[0] += 1e-6
    assert not same(module, changed)
    assert not same(module, nn.ModuleDict({"net": module["average"], "average": module["net"]}))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int8, torch.bool])
@pytest.mark.parametrize("size", [3, 4])
def test_every_change_in_place_is_seen(dtype, size):
    module = nn.Module()
    found = []
    with SimulatedCuda():
        module.register_buffer("values", torch.zeros(size + 1, dtype=dtype, device="cuda")[1:])
        for code in range(2**size):
            module.values.data.copy_(code >> torch.arange(size) & 1)
            found.append(fingerprint(module).split()[0])
    assert len(set(found)) == 2**size


@pytest.mark.parametrize("device", [SimulatedCuda, SimulatedMps])
def test_known_weights_stay_on_their_device(device):
    model = populations.identity()
    model.rest = nn.Parameter(torch.randn(1100, 1000))
    with device() as gpu:
        x, y = (part.to(gpu.device) for part in populations.source(400))
        uq = LabelShiftUQ(model.to(gpu.device), seed=0).calibrate((x, y))
        gpu.reset_counts()
        uq.adapt(x).evaluate((x, y))
        assert gpu.copied.total() < model.rest.nbytes / 10
        model.rest.data[-1, -1] += 1e-6
        with pytest.warns(LabelShiftWarning, match="other weights"):
            uq.adapt(x)


def test_a_pruned_layer_is_the_same_before_and_after_it_is_made_permanent():
    layer, loaded = nn.Linear(3, 3), nn.Linear(3, 3)
    dense = fingerprint(layer)
    masked = fingerprint(prune.l1_unstructured(layer, "weight", 0.5))
    loaded.load_state_dict(prune.remove(layer, "weight").state_dict())
    assert list(layer.state_dict()) != list(loaded.state_dict())
    assert same(layer, loaded)
    assert same_weights(masked, fingerprint(loaded))
    assert not same_weights(dense, masked)


def test_the_first_releases_stamp_matches():
    module = pair()
    values = b"".join(x.numpy().tobytes() for x in module.state_dict().values())
    assert same_weights(hashlib.sha256(values).hexdigest(), fingerprint(module))


@pytest.mark.parametrize(
    "build", [lambda: nn.LazyLinear(3), lambda: nn.Linear(3, 3, device="meta")]
)
def test_weights_without_values_have_none(build):
    assert fingerprint(build()) == ""


def network():
    return nn.Sequential(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 3)).eval()


def by_fabric(model):
    return Fabric(accelerator="cpu").setup(model)


def offloaded(model):
    return pytest.importorskip("accelerate").cpu_offload(model, torch.device("cpu"))


def quantized(model):
    torchao = pytest.importorskip("torchao.quantization")
    torchao.quantize_(model, torchao.Int8WeightOnlyConfig())
    return model


def frozen(model):
    return torch.jit.freeze(torch.jit.script(model))


def exported(model):
    shapes = ({0: torch.export.Dim.AUTO},)
    return torch.export.export(model, (torch.zeros(4, 32),), dynamic_shapes=shapes).module()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("deploy", [by_fabric, offloaded, quantized, frozen, exported])
def test_a_deployed_model_calibrates_and_is_told_from_another(deploy, tmp_path):
    plain, inputs = network(), 9 * torch.randn(900, 32)
    logits = plain(inputs).detach()
    model, labels = deploy(copy.deepcopy(plain)), logits.softmax(dim=1).multinomial(1)[:, 0]
    uq = LabelShiftUQ(model).calibrate((inputs.double().numpy(), labels))
    torch.testing.assert_close(uq(inputs).logits, logits, atol=0.1, rtol=0)
    uq.save(tmp_path / "uq.pt")
    LabelShiftUQ.load(tmp_path / "uq.pt", deploy(copy.deepcopy(plain)))
    with pytest.warns(LabelShiftWarning, match="other weights"):
        LabelShiftUQ.load(tmp_path / "uq.pt", deploy(network()))
    assert same(plain, model) == (deploy is not quantized)


def test_a_stamp_that_an_earlier_release_took_through_fabric_matches():
    model = network()
    values = b"".join(x.numpy().tobytes() for x in model.state_dict().values())
    assert same_weights(hashlib.sha256(2 * values).hexdigest(), fingerprint(by_fabric(model)))


def test_switching_disabling_and_scaling_an_adapter_change_it():
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(r=2, target_modules=["0"], init_lora_weights=False)
    model = peft.get_peft_model(network(), config)
    model.add_adapter("other", copy.deepcopy(config))
    first = fingerprint(model)
    with model.disable_adapter():
        assert not same_weights(first, fingerprint(model))
    model.set_adapter("other")
    assert not same_weights(first, fingerprint(model))
    model.set_adapter("default")
    assert same_weights(first, fingerprint(model))
    model.base_model.model[0].scale_layer(0.5)
    assert not same_weights(first, fingerprint(model))
    assert same_weights(" ".join(first.split()[:2]), fingerprint(model))  # as 0.2.0 stored it


def shard(rank, folder):
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(0)
    model, other, inputs = network(), network(), torch.randn(4, 32)
    whole, mesh = fingerprint(model), init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    fully_shard(model, mesh=mesh)
    for _ in range(2):  # a call leaves the root's parameters whole
        if rank == 0:
            assert same_weights(whole, fingerprint(model))
            assert not same(model, other)
        with torch.no_grad():
            model(inputs)
    assert same_weights(whole, fingerprint(model))
    dist.destroy_process_group()


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and names the loopback interface")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_one_rank_alone_recognises_a_sharded_model(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.start_processes(shard, (tmp_path,), 2, start_method="fork")


def test_a_module_that_cannot_be_read_has_none():
    class Closed(nn.Linear):
        def get_extra_state(self):
            raise NotImplementedError

    assert fingerprint(Closed(3, 3)) == ""
    assert not same_weights("", "")
