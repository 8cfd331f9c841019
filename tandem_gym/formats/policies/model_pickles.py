"""Unpickle the objects in a model file through an allowlist, so that the file cannot execute code.

A pickle can call any global that it names, with any arguments. So each allowed global is either harmless
for all arguments, or is replaced by a substitute that is.
"""

import importlib
import io
import pickle
import re
from enum import EnumType
from typing import Any, ClassVar
from unittest.mock import MagicMock

import numpy as np

from tandem_gym.errors import InputError, short_repr
from tandem_gym.model.family import Family

# Exact names, by the module to import them from. A library module named in the file is never imported.
_ALLOWED = {
    "builtins": "object set frozenset range slice",
    "collections": "OrderedDict deque",
    "fractions": "Fraction",
    "_io": "BytesIO StringIO",
    "_thread": "allocate_lock lock",
    "threading": "RLock",
    "_csv": "writer",
    "csv": "DictWriter",
    "numpy": "dtype bool float32 float64 int8 int32 int64 uint8",
    "numpy._core.multiarray": "scalar",
    "numpy._core.numeric": "_frombuffer",
    "numpy.random": "MT19937 PCG64 SeedSequence",
    "numpy.random._pickle": "__bit_generator_ctor __generator_ctor __randomstate_ctor",
    "numpy.random.bit_generator": "__pyx_unpickle_SeedSequence",
    "torch.nn": "CELU ELU GELU Hardswish Hardtanh Identity LeakyReLU Mish PReLU ReLU ReLU6 SELU SiLU Sigmoid "
    "Softplus Softsign Tanh",
    "torch.optim": "Adadelta Adagrad Adam AdamW Adamax NAdam RAdam RMSprop SGD",
    "gymnasium.envs.registration": "EnvSpec WrapperSpec",
    "gymnasium.spaces": "Box Dict Discrete MultiBinary MultiDiscrete Tuple",
    "gymnasium.wrappers.utils": "RunningMeanStd",
    "stable_baselines3.common.buffers": "DictReplayBuffer DictRolloutBuffer ReplayBuffer RolloutBuffer",
    "stable_baselines3.common.noise": "NormalActionNoise OrnsteinUhlenbeckActionNoise VectorizedActionNoise",
    "stable_baselines3.common.policies": "ActorCriticPolicy MultiInputActorCriticPolicy",
    "stable_baselines3.common.running_mean_std": "RunningMeanStd",
    "stable_baselines3.common.sb2_compat.rmsprop_tf_like": "RMSpropTFLike",
    "stable_baselines3.common.torch_layers": "CombinedExtractor FlattenExtractor",
    "stable_baselines3.common.type_aliases": "TrainFreq TrainFrequencyUnit",
    "stable_baselines3.dqn.policies": "DQNPolicy MultiInputPolicy",
    "stable_baselines3.sac.policies": "SACPolicy MultiInputPolicy",
    "stable_baselines3.td3.policies": "TD3Policy MultiInputPolicy",
    "sb3_contrib.ars.policies": "ARSLinearPolicy ARSPolicy",
    "sb3_contrib.common.maskable.buffers": "MaskableDictRolloutBuffer MaskableRolloutBuffer",
    "sb3_contrib.common.maskable.policies": "MaskableActorCriticPolicy MaskableMultiInputActorCriticPolicy",
    "sb3_contrib.common.recurrent.policies": "RecurrentActorCriticPolicy "
    "RecurrentMultiInputActorCriticPolicy",
    "sb3_contrib.crossq.policies": "CrossQPolicy",
    "sb3_contrib.qrdqn.policies": "QRDQNPolicy MultiInputPolicy",
    "sb3_contrib.tqc.policies": "TQCPolicy MultiInputPolicy",
}
# Their instances are restored without a constructor call, since the constructor of `Monitor` creates a file.
_ALLOWED_WRAPPERS = {
    "gymnasium.wrappers": "ClipAction FrameStackObservation NormalizeObservation NormalizeReward "
    "OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics TimeLimit TransformObservation",
    "stable_baselines3.common.monitor": "Monitor ResultsWriter",
    "stable_baselines3.common.vec_env": "DummyVecEnv StackedObservations VecCheckNan VecFrameStack "
    "VecMonitor VecNormalize",
}
# Names in tandem_gym, whose modules move between releases.
_ALLOWED_PACKAGE_NAMES = (
    "Batch ComputedBatch ComputedCopies DuelingPolicy Encoding Family FamilyBatch FamilyEncoding FamilyEnv "
    "FamilyVecEnv Line LineSelection Objectives SharedPolicy TandemEnv TandemVecEnv TeamPolicy _from_dict"
)


def make_trust_error(content: str) -> InputError:
    return InputError(
        f"the file contains {content}, so loading it could run arbitrary code. If you trust the file, "
        "pass --trust, or trust=True to read_policy, evaluate or simulate"
    )


def _set_attributes(wrapper: Any, attributes: dict[str, Any]) -> None:
    """Restore a `VecEnvWrapper` with its inner env, which SB3's own pickling omits."""
    _require_instance(wrapper)
    # SB3 reads only the keys. The values would give the pickle references to the class's methods.
    vars(wrapper).update(attributes, class_attributes=dict.fromkeys(dir(type(wrapper))))


def _require_instance(target: Any) -> None:
    if callable(target):
        raise make_trust_error("a modification of a class or function")


def _get_attribute(owner: Any, name: str) -> Any:
    """Substitute for `getattr`, which allows only enum members and `object.__new__`."""
    if isinstance(owner, EnumType) and name in owner.__members__:  # Python 3.11.2 pickles them by name.
        return owner[name]
    if owner is not object or name != "__new__":
        raise make_trust_error(f"a reference to the method {short_repr(name)}")
    return lambda cls: cls.__new__(cls)


def _get_builtin_type(name: str) -> Any:
    """Substitute for cloudpickle's function builders, which stored models use for `Family.from_dict`."""

    def substitute(*arguments: Any) -> Any:
        if name == "CodeType" and not any(str(item).startswith("Family.from_dict") for item in arguments):
            raise make_trust_error("a pickled function, such as a lambda")
        return Family.from_dict if name == "MethodType" and arguments[1] is Family else None

    return substitute


# By top-level package and name. The entries that are None are annotations and globals of `Family.from_dict`.
_SUBSTITUTES: dict[str, Any] = {
    "builtins.getattr": _get_attribute,
    "_operator.getitem": list.__getitem__,
    "numpy.ndarray": None,  # Its constructor can read a buffer as object pointers.
    "numpy._reconstruct": lambda *_: np.empty(0),
    "cloudpickle._builtin_type": _get_builtin_type,
    "cloudpickle._make_function": lambda *_: None,
    "cloudpickle._function_setstate": lambda *_: None,
    **dict.fromkeys(["builtins.str", "collections.Mapping", "typing.Any"]),
    **dict.fromkeys(["tandem_gym.named_family", "tandem_gym._named"]),
}


def _find_allowed(allowlist: dict[str, str], module: str, name: str) -> Any:
    """Return the allowlist's object that is defined as `module.name`, or None."""
    package = module.partition(".")[0]
    for source, names in allowlist.items():
        if source.partition(".")[0] == package and name in names.split():
            value = getattr(importlib.import_module(source), name)
            if package == "numpy" or module in (source, value.__module__):
                return value
    return None


class _TrustingUnpickler(pickle._Unpickler):
    """Resolve any global, including the two that exist only in stored models."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("tandem_gym.") and name == "Sink":  # A placeholder for a log file or a lock.
            return type(name, (), {"__new__": lambda _: MagicMock()})
        if module.startswith("tandem_gym.") and name == "_set_attributes":
            return _set_attributes
        return super().find_class(module, name)


class _AllowlistUnpickler(_TrustingUnpickler):
    """Resolve allowed globals only. It extends the Python unpickler, since the C one has no BUILD hook."""

    stack: list[Any]

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if f"{package}.{name}" in _SUBSTITUTES:
            return _SUBSTITUTES[f"{package}.{name}"]
        is_in_package = re.fullmatch(r"tandem_gym(\.[a-z]\w*)+", module)
        if is_in_package and name in (*_ALLOWED_PACKAGE_NAMES.split(), "Sink", "_set_attributes"):
            return super().find_class(module, name)
        if package == "numpy" and isinstance(vars(np).get(name), np.ufunc):
            return vars(np)[name]
        if wrapper := _find_allowed(_ALLOWED_WRAPPERS, module, name):
            return type(name, (), {"__new__": lambda *_: object.__new__(wrapper)})
        if value := _find_allowed(_ALLOWED, module, name):
            return value
        raise make_trust_error(f"{short_repr(f'{module}.{name}', 100)}, which is not allowlisted")

    def _load_build(self) -> None:
        target, state = self.stack[-2:]
        if isinstance(target, MagicMock):  # A `Sink` needs no state, which could make the mock forward calls.
            self.stack.pop()
            return
        _require_instance(target)
        if isinstance(target, np.dtype) and state != target.__reduce__()[2]:  # It could hide object pointers.
            raise make_trust_error("a custom NumPy dtype")
        pickle._Unpickler.dispatch[pickle.BUILD[0]](self)  # type: ignore[arg-type]

    dispatch: ClassVar[dict[int, Any]] = pickle._Unpickler.dispatch | {pickle.BUILD[0]: _load_build}


def unpickle(content: bytes, trust: bool) -> Any:
    """Unpickle `content`. Unless `trust` is true, raise `InputError` for any unlisted global."""
    return (_TrustingUnpickler if trust else _AllowlistUnpickler)(io.BytesIO(content)).load()
