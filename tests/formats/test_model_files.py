"""A model file executes no code unless it is trusted. The only code in these files creates a marker file."""

import base64
import io
import json
import pickle
import zipfile
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import TrainFrequencyUnit

from tandem_gym import Family, InputError, evaluate, read_policy, simulate
from tandem_gym.cli import main
from tandem_gym.formats.policies.model_pickles import unpickle
from tests.support import DATA, DEFAULT_LINE_ID


class Call:
    """Unpickles as `function(*arguments)`."""

    def __init__(self, function, *arguments, state=None):
        self.reduced = function, arguments, state

    def __reduce__(self):
        return self.reduced


def serialize(value):
    return {":serialized:": base64.b64encode(cloudpickle.dumps(value)).decode()}


def save_tensors(value):
    torch.save(value, stream := io.BytesIO())
    return stream.getvalue()


@pytest.fixture
def write_model(tmp_path):
    """Save a default PPO model with some zip entries, and some attributes in its `data` entry, replaced."""

    def write(entries=None, **attributes):
        PPO("MlpPolicy", gym.make(DEFAULT_LINE_ID), seed=0).save(path := tmp_path / "model.zip")
        with zipfile.ZipFile(path) as archive:
            content = {name: archive.read(name) for name in archive.namelist()}
        content["data"] = json.dumps(json.loads(content["data"]) | attributes)
        with zipfile.ZipFile(path, "w") as archive:
            for name, entry in (content | (entries or {})).items():
                archive.writestr(name, entry)
        return path

    return write


@pytest.mark.parametrize("location", ["policy_kwargs", "extra", "tandem-gym-env.pickle", "policy.pth"])
def test_code_anywhere_in_the_file_is_rejected(write_model, tmp_path, location):
    code = Call(Path.touch, marker := tmp_path / "marker")
    if "." in location:
        path = write_model({location: save_tensors(code) if location == "policy.pth" else pickle.dumps(code)})
    else:
        path = write_model(**{location: serialize(code)})
    for load in evaluate, simulate, lambda line, path: read_policy(path, line):
        with pytest.raises(InputError, match=r"--trust.*trust=True"):
            load(DEFAULT_LINE_ID, path)
    assert not marker.exists()


@pytest.mark.parametrize("command", [["score", "--env", DEFAULT_LINE_ID], ["front", "--compare"]])
def test_trust_flag_allows_code(write_model, tmp_path, command):
    path = write_model(extra=serialize(Call(Path.touch, marker := tmp_path / "marker")))
    for flags, status in ([], "2"), (["--trust"], "0"):
        with pytest.raises(SystemExit, match=status):
            main([*command, str(path), *flags])
        assert marker.exists() == bool(flags)


def test_schedules_and_unknown_entries_are_never_unpickled(write_model, tmp_path):
    code = Call(Path.touch, marker := tmp_path / "marker")
    schedules = dict.fromkeys(["learning_rate", "lr_schedule", "clip_range"], serialize(code))
    model = read_policy(write_model({"other.pth": save_tensors(code)}, **schedules), DEFAULT_LINE_ID)
    assert not marker.exists()
    model.set_logger(Logger(None, []))
    with pytest.raises(InputError, match="trust=True"):
        model.train()


def test_env_id_is_not_imported(write_model, tmp_path, monkeypatch):
    (tmp_path / "marking.py").write_text(f"open({str(tmp_path / 'marker')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="trust=True"):
        read_policy(write_model(env=f"marking:{DEFAULT_LINE_ID}"), DEFAULT_LINE_ID)
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    "make_value",
    [
        lambda marker: Call(np.save, marker, 0),
        lambda marker: Call(torch.save, 0, marker),
        lambda marker: Call(getattr, np.zeros(1), "tofile"),
        lambda marker: Call(getattr, TrainFrequencyUnit, "mro"),
        lambda marker: Call(lambda: open(marker, "w").close()),
        lambda marker: Call(np.dtype, "f8", False, True, state=(3, "<", None, None, None, -1, -1, 63)),
    ],
)
def test_other_callables_of_allowed_libraries_are_rejected(tmp_path, make_value):
    with pytest.raises(InputError, match="trust=True"):
        unpickle(cloudpickle.dumps(make_value(str(tmp_path / "marker"))), trust=False)
    assert not list(tmp_path.iterdir())


def test_enum_member_pickled_by_name_is_loaded():
    """Early releases of Python 3.11 pickle the `train_freq` of a DQN like this."""
    content = pickle.dumps(Call(getattr, TrainFrequencyUnit, "STEP"))
    assert unpickle(content, trust=False) is TrainFrequencyUnit.STEP


def test_wrapper_constructor_is_not_called(tmp_path):
    content = pickle.dumps(Call(Monitor, gym.make(DEFAULT_LINE_ID).unwrapped, str(tmp_path / "marker")))
    assert type(unpickle(content, trust=False)) is Monitor
    assert not list(tmp_path.iterdir())


def test_allowed_class_cannot_be_modified():
    target, state = (pickle.dumps(value, 0)[:-1] for value in (RolloutBuffer, (None, {"marker": 1})))
    with pytest.raises(InputError, match="trust=True"):
        unpickle(target + state + pickle.BUILD + pickle.STOP, trust=False)
    assert not hasattr(RolloutBuffer, "marker")


def test_state_of_a_placeholder_is_discarded():
    state = pickle.dumps({"_mock_return_value": 1}, 0)[:-1]
    placeholder = unpickle(b"ctandem_gym.scoring\nSink\n)R" + state + pickle.BUILD + pickle.STOP, trust=False)
    assert placeholder() != 1


class CustomPolicy(ActorCriticPolicy):
    pass


def test_custom_policy_class_needs_trust(tmp_path):
    (model := PPO(CustomPolicy, gym.make(DEFAULT_LINE_ID), seed=0)).save(path := tmp_path / "model.zip")
    with pytest.raises(InputError, match="CustomPolicy"):
        evaluate(DEFAULT_LINE_ID, path)
    assert evaluate(DEFAULT_LINE_ID, path, trust=True).ratio == evaluate(DEFAULT_LINE_ID, model).ratio
    assert (
        simulate(DEFAULT_LINE_ID, path, 2000, 0, trust=True).profit
        == simulate(DEFAULT_LINE_ID, model, 2000, 0).profit
    )


@pytest.mark.parametrize("algorithm", [PPO, A2C, DQN, MaskablePPO, RecurrentPPO, TRPO, QRDQN, ARS])
def test_standard_models_load_with_their_weights(tmp_path, algorithm):
    name = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    options = {
        "policy_kwargs": {"activation_fn": torch.nn.ELU},
        "learning_rate": lambda progress: progress / 1000,
    }
    model = algorithm(name, gym.make(DEFAULT_LINE_ID, observation="features"), seed=0, **options)
    model._setup_learn(1)  # Fills the buffers of observations and episodes, as training does.
    model.save(tmp_path / "model.zip")
    loaded = read_policy(tmp_path / "model.zip", DEFAULT_LINE_ID)
    assert type(loaded) is algorithm
    torch.testing.assert_close(loaded.policy.state_dict(), model.policy.state_dict(), rtol=0, atol=0)


def test_released_model_of_a_family_loads_without_trust():
    """Its env's pickle contains the bytecode of `Family.from_dict`, which is not executed."""
    family = Family(2, 2, 1, train=2, test=3, shifted=0)
    score = evaluate(family, DATA / "release-a5c14b0" / "family-model.zip")
    assert score.ratio == pytest.approx(0.3654202283831762, rel=1e-9)
