import copy
import hashlib

import pytest
from torch import nn
from torch.nn.utils import prune

from torch_lsuq._data.fingerprint import fingerprint, same_weights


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
