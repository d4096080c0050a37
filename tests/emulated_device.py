"""A torch device with real numbers that refuses what CUDA refuses, and counts what it is asked.

Its tensors wrap tensors of the CPU. `install` changes torch for the rest of the process, so the
tests that use it run apart from the others (`make test-device`).
"""

import functools
from collections import Counter
from contextlib import contextmanager

import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils._pytree import tree_flatten, tree_map_only

NAME = "emulated"
aten, CPU = torch.ops.aten, torch.device("cpu")
counts = Counter()  # of "operations", "uploads" and "downloads"

# These make the host wait for the device, to learn a number, a size or whether they failed.
WAITING = {
    aten._local_scalar_dense,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten._linalg_check_errors,
    aten._linalg_eigh,
}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
FACTORIES = [
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.zeros.default,
    aten.ones.default,
    aten.full.default,
    aten.scalar_tensor.default,
    aten.eye.default,
    aten.eye.m,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.randint.generator,
]


@contextmanager
def counted():
    """Gives a Counter that afterwards holds what the device did inside."""
    before, during = counts.copy(), Counter()
    yield during
    during.update(counts - before)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = cls._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=torch.device(NAME, 0),
        )
        tensor.on_host = values.resolve_conj().resolve_neg()  # the wrapper would lose lazy ones
        return tensor

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"can't convert {NAME}:0 device type tensor to numpy")

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.on_host})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __deepcopy__(self, memo):
        twin = OnDevice(self.on_host.clone())
        is_parameter = isinstance(self, torch.nn.Parameter)
        memo[id(self)] = torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin
        return memo[id(self)]

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        if operation is aten.copy_.default:
            return _copy(arguments[1], arguments[0])
        options = options or {}
        _refuse_mixing(operation, arguments, options)
        counts["operations"] += not operation.is_view
        goes_home = options.get("device") == CPU
        counts["downloads"] += goes_home or _must_wait(operation, arguments)
        found = _on_the_host(operation, arguments, options)
        if goes_home:
            return found
        if not operation._schema.is_mutable:
            return tree_map_only(torch.Tensor, OnDevice, found)
        if torch.Tag.inplace_view in operation.tags:  # the wrapper's own shape has to follow
            with no_dispatch(), torch._C._PreserveDispatchKeyGuard():
                torch._C._set_meta_in_tls_dispatch_include(True)
                operation(*arguments, **options)
        given = {id(x.on_host): x for x in _tensors(arguments, options) if isinstance(x, OnDevice)}
        return tree_map_only(torch.Tensor, lambda x: given[id(x)], found)


def _tensors(*trees):
    return [leaf for leaf in tree_flatten(trees)[0] if isinstance(leaf, torch.Tensor)]


def _must_wait(operation, arguments):
    if operation.overloadpacket in INDEXING:
        return any(index.dtype == torch.bool for index in _tensors(arguments[1]))
    return operation.overloadpacket in WAITING


def _refuse_mixing(operation, arguments, options):
    """Only single numbers, and the indices of a tensor on the device, may come from the host."""
    changes_first = operation._schema.is_mutable and "out" not in options
    is_indexing = operation.overloadpacket in INDEXING
    mixed = (changes_first or is_indexing) and not isinstance(_tensors(arguments)[0], OnDevice)
    if is_indexing:
        counts["uploads"] += sum(not isinstance(x, OnDevice) for x in _tensors(arguments[1]))
        arguments = arguments[0], *arguments[2:]
    if mixed or any(x.ndim and not isinstance(x, OnDevice) for x in _tensors(arguments, options)):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")


_generators = {}  # those made for the device, by their address; they are kept so that it stays


def _on_the_host(operation, arguments, options):
    generator = options.get("generator")
    if generator is not None and generator._cdata not in _generators:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    arguments, options = tree_map_only(OnDevice, lambda x: x.on_host, (arguments, options))
    return operation(*arguments, **options | ({"device": CPU} if "device" in options else {}))


def _copy(source, target, non_blocking=False):
    sides = isinstance(source, OnDevice), isinstance(target, OnDevice)
    counts["operations" if all(sides) else "downloads" if sides[0] else "uploads"] += 1
    getattr(target, "on_host", target).copy_(getattr(source, "on_host", source))
    return target


def _make(factory, *arguments, **options):
    counts["operations"] += factory.overloadpacket not in (aten.empty, aten.empty_strided)
    return OnDevice(_on_the_host(factory, arguments, options | {"device": CPU}))


class _TorchWithGenerators:
    """Stands in for torch where the package makes its generators."""

    def __getattr__(self, name):
        return getattr(torch, name)

    def Generator(self, device):
        generator = torch.Generator(CPU if device.type == NAME else device)
        if device.type == NAME:
            _generators[generator._cdata] = generator
        return generator


@functools.cache
def install():
    """Make `NAME` a device. The library that is returned has to stay alive."""
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

    from phi4nb.support import seeds

    _setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)  # autograd has no thread for this device
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    seeds.torch = _TorchWithGenerators()
    library = torch.library.Library("aten", "IMPL")
    for factory in FACTORIES:
        library.impl(factory, functools.partial(_make, factory), "PrivateUse1")
    library.impl("_copy_from", _copy, "PrivateUse1")
    return library
