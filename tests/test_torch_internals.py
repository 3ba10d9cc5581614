"""If one of these fails, torch has changed a private name: mend _utils/torch_internals.py."""

import torch
from torch import nn
from torch.utils import _pytree
from torch.utils.data import DataLoader

from tests.simulated_cuda import SimulatedCuda, SimulatedMps
from torch_lsuq import Prediction
from torch_lsuq._utils import torch_internals as internals


def test_nested_batches_can_be_walked():
    batch = {"x": [torch.ones(1), "text"]}
    assert internals.tree_leaves(batch)[1] == "text"
    assert internals.tree_map_only(torch.Tensor, int, batch) == {"x": [1, "text"]}


def test_predictions_have_their_name_for_export():
    assert "torch_lsuq.Prediction" in _pytree.treespec_dumps(
        _pytree.tree_structure(Prediction(1, 2, 3))
    )


def test_a_loader_keeps_its_iterator_where_we_reset_it():
    loader = DataLoader([1, 2], num_workers=1, persistent_workers=True)
    running = iter(loader)
    assert loader._iterator is running
    assert iter(internals.with_own_iterator(loader)) is not running


def test_an_iterator_keeps_its_sampler_where_we_look():
    loader = DataLoader([1, 2])
    assert internals.sampler_behind(iter(loader)) is loader.batch_sampler


def test_a_shallow_module_has_its_own_tables():
    module = nn.BatchNorm1d(1)
    twin = internals.shallow_module(module)
    internals.own_buffers(twin)["running_mean"] = torch.ones(1)
    twin.register_forward_hook(lambda *_: 1 / 0)
    assert (module.running_mean, twin.running_mean) == (0, 1)
    assert twin.weight is module.weight
    assert module(torch.zeros(2, 1)).shape == (2, 1)


def test_children_are_where_we_look():
    module = nn.Sequential(nn.Identity())
    assert internals.own_children(module) == {"0": module[0]}


def test_tensors_made_without_autograd_are_ordinary():
    weight = torch.ones(2, requires_grad=True)
    with internals.without_autograd():
        made = 2 * weight
    assert not made.requires_grad
    (made.add_(1) * weight).sum().backward()
    assert weight.grad.tolist() == [3, 3]


def test_autocast_is_switched_off_on_every_device_and_back_on():
    with torch.autocast("cpu"), SimulatedCuda().autocast(), SimulatedMps().autocast():
        with internals.without_autocast():
            assert not any(map(torch.is_autocast_enabled, ("cpu", "cuda", "mps")))
        assert all(map(torch.is_autocast_enabled, ("cpu", "cuda", "mps")))


def test_fabric_hides_its_wrapper_where_we_look():
    from lightning.fabric import Fabric

    model = nn.Linear(1, 1)
    assert internals.behind_fabric(Fabric(accelerator="cpu").setup(model)) is model
    assert internals.behind_fabric(model) is None


def test_exporting_is_told_from_compiling():
    class Telling(nn.Module):
        def forward(self, x):
            return x + internals.is_exporting()

    zero = torch.zeros(())
    assert torch.compile(Telling(), backend="eager", fullgraph=True)(zero) == 0
    assert torch.export.export(Telling(), (zero,), strict=False).module()(zero) == 1


def test_writes_in_place_are_counted():
    tensor = torch.zeros(1)
    before = internals.writes_to(tensor)
    with torch.inference_mode():
        tensor.add_(1)
        assert internals.writes_to(torch.zeros(1)) == 0
    assert internals.writes_to(tensor) > before


def test_a_tensor_subclass_shows_what_it_is_made_of():
    nested = torch.nested.nested_tensor([torch.ones(1), torch.ones(2)], layout=torch.jagged)
    assert any(x.equal(torch.ones(3)) for x in internals.inner_tensors(nested).values())
    assert internals.inner_tensors(torch.ones(1)) == {}
