"""`model.split` keeps a PyTorch tensor as a tensor."""

import numpy as np
import pytest
import torch
from support import ONE_PER_FAMILY, make_vec, python

from rmab_envs.registry import make_model


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("leading", [(), (3,), (2, 3), (0,)])
@pytest.mark.parametrize("id", ONE_PER_FAMILY)
def test_the_fields_are_numpys_and_each_input_gets_its_gradient(id, leading, dtype):
    model = make_model(id)
    values = np.random.default_rng(0).integers(9, size=(*leading, model.observation_size)) / 8
    obs = torch.tensor(values, dtype=dtype, requires_grad=True)
    fields, expected = model.split(obs), model.split(values)
    assert list(fields) == list(expected)
    for name, field in fields.items():
        assert field.dtype == dtype
        np.testing.assert_array_equal(field.detach().double().numpy(), expected[name], strict=True)
    sum(field.square().sum() for field in fields.values()).backward()
    assert torch.equal(obs.grad, 2 * obs)


def test_a_tensor_stays_on_its_device():
    model = make_model("TaskQueue")
    fields = model.split(torch.empty(2, model.observation_size, device="meta"))
    assert {field.device.type for field in fields.values()} == {"meta"}
    with pytest.raises(ValueError, match=r"got the shape \(2, 3\)"):
        model.split(torch.empty(2, 3))


@pytest.mark.parametrize("id", ["EVCharging-v0", "TaskQueue-v0", "CapacityServer-v0", "Tabular-v0"])
def test_the_masks_still_answer_a_tensor_with_arrays(id):
    envs = make_vec(id, 2, action_mode="binary")
    obs, _ = envs.reset(seed=0)
    model = envs.model
    for read in (model.action_masks, model.ready):
        found = read(torch.from_numpy(obs))
        assert type(found) is np.ndarray
        np.testing.assert_array_equal(found, read(obs))


@pytest.mark.slow
def test_it_does_not_import_torch():
    code = """import sys; from rmab_envs.registry import make_model
model = make_model("Tabular")
print(type(model.split([0.0] * model.observation_size)["state"]).__name__, "torch" in sys.modules)"""
    assert python(code) == "ndarray False"
