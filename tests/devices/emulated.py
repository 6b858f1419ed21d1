"""A second device whose tensors live in host memory, but which is as strict as a GPU.

It refuses to mix its tensors with the CPU's, a CPU generator, NumPy and, if told to, float64. It
counts the operations for which a GPU's host would wait. It cannot show speed or missing kernels.
Importing it changes torch for good, so only a child process may.
"""

import traceback
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from gp_acq._checks import working_dtype

backend_registration._setup_privateuseone_for_python_backend("emulated")
DEVICE, HOST = torch.device("emulated", 0), torch.device("cpu")

# Their result is a Python value, its shape depends on the data, or they raise from the data.
_WAITS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_WAITS |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"}
_WAITS |= {"_linalg_eigh", "_linalg_svd", "linalg_pinv"}
_INDEXED = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Remote(Tensor):
    """A tensor on the device. `host` holds its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        new = cls._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)
        new.host = host
        return new

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise RuntimeError(f"{op} was called outside `emulate`, or in another thread.")

    def __repr__(self):
        return f"Remote({self.host})"

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__ = self.__dict__ | twin.__dict__  # A parameter is marked by an attribute.
        return twin

    def tolist(self):
        return self.detach().cpu().tolist()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def _set_data(self, other):
        Tensor.data.__set__(self, other)
        self.host = other.host

    data = property(lambda self: Remote(self.host), _set_data)


def _mapped(function, value):
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([_mapped(function, item) for item in value])
    return value


def _is_ours(device):
    return device is not None and torch.device(device).type == DEVICE.type


class _Operations(TorchDispatchMode):
    """Checks each operation that involves the device, and carries it out on the host."""

    def __init__(self, float64):
        super().__init__()
        self.float64, self.syncs = float64, Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name, local = kwargs or {}, op._opname, []
        target = kwargs.get("device")
        if Remote not in types and not _is_ours(target):
            return op(*args, **kwargs)
        if torch.is_inference_mode_enabled():  # There, compound operations arrive whole.
            with self:
                if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
                    return result

        def unwrap(tensor):
            if isinstance(tensor, Remote):
                return tensor.host
            local.append(tensor)
            return tensor

        plain = _mapped(unwrap, args)
        options = {key: _mapped(unwrap, value) for key, value in kwargs.items()}
        indices = [i for i in args[1] if i is not None] if name in _INDEXED else []
        if name not in ("copy_", "_to_copy"):
            # A GPU takes scalars and indices from the host, but does not write to it or index it.
            foreign = [t for t in local if t.ndim and not any(t is i for i in indices)]
            if foreign or ((indices or op._schema.is_mutable) and local and local[0] is args[0]):
                raise RuntimeError(f"{op} got tensors on two devices.")
        if options.get("generator") is not None:
            raise RuntimeError(f"{op} got a CPU generator.")
        leaves = target == HOST or (name == "copy_" and not isinstance(args[0], Remote))
        masked = any(isinstance(i, Remote) and i.dtype == torch.bool for i in indices)
        if leaves or masked or name in _WAITS:
            self._count()
        result = op(*plain, **options | ({} if target is None else {"device": HOST}))
        if leaves:
            return result
        if torch.Tag.inplace_view in op.tags:
            with torch._C._DisableTorchDispatch():
                Tensor.data.__set__(args[0], Remote(result))
        if op._schema.is_mutable:
            return kwargs.get("out", args[0])
        if op.is_view:  # A view is an inference tensor only if its base is.
            with torch.inference_mode(args[0].is_inference()):
                return _mapped(self._wrap, result)
        return _mapped(self._wrap, result)

    def _wrap(self, host):
        if host.dtype == torch.float64 and not self.float64:
            raise TypeError("This device has no float64.")
        return Remote(host)

    def _count(self):
        frames = ((f.f_code.co_filename, line) for f, line in traceback.walk_stack(None))
        file, line = next((at for at in frames if "/gp_acq/" in at[0]), ("elsewhere", 0))
        self.syncs[f"{Path(file).name}:{line}"] += 1


class _Literals(TorchFunctionMode):
    """Torch turns Python data into tensors below the dispatcher, so do that on the host."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is Tensor.new_tensor:
            like, *args = args
            function, kwargs = torch.tensor, {"dtype": like.dtype, "device": like.device} | kwargs
        if function in (torch.tensor, torch.as_tensor):
            if _is_ours(kwargs.get("device") or torch.get_default_device()):
                if isinstance(args[0], Tensor):
                    data = args[0].detach().clone() if function is torch.tensor else args[0]
                    return data.to(DEVICE, kwargs.get("dtype"))
                return function(*args, **kwargs | {"device": HOST}).to(DEVICE)
        elif function in (Tensor.__getitem__, Tensor.__setitem__) and isinstance(args[0], Remote):
            tensor, key, *value = args
            key = tuple(map(_index, key if isinstance(key, tuple) else [key]))
            value = [v if isinstance(v, Tensor) else tensor.new_full((), v) for v in value]
            args = tensor, key, *value
        return function(*args, **kwargs)


def _index(item):
    if not isinstance(item, list | range):
        return item
    return torch.tensor(item, device=HOST) if item else torch.zeros(0, device=HOST).long()


@contextmanager
def emulate(float64):
    """Switch the device on. Yields the number of host syncs at each line of the package."""
    working_dtype.cache_clear()
    with _Literals(), _Operations(float64) as operations:
        yield operations.syncs
