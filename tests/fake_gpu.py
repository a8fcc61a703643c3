"""A GPU's rules over real numbers in host memory, and NCCL's rules over gloo.

Memory is on the device if its storage is tagged so. Such a tensor reports that device, has no
NumPy view, and cannot be combined with one of the host. Streams, missing kernels and NCCL's
watchdog are beyond this. It needs torch's internals, and so stays among the tests.
"""

import traceback
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
import torch.distributed as dist
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_iter

aten = torch.ops.aten
READS_A_VALUE = {aten._local_scalar_dense, aten.is_nonzero, aten.equal, aten.allclose, aten.nonzero}
CROSSES = {aten.copy_, aten.set_, aten._has_compatible_shallow_copy_type}
TAKES_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
FROM_HOST_DATA = {"tensor", "as_tensor", "new_tensor"}


def memory_of(tensor):
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        tensor = torch.func.debug_unwrap(tensor)
        if tensor.layout is not torch.strided:
            tensor = tensor._values() if tensor.is_sparse else tensor.values()
        return tensor.untyped_storage()


def is_tagged(tensor):
    return getattr(memory_of(tensor), "tagged", False)


def tensors_in(*values):
    return [leaf for leaf in tree_iter(values) if isinstance(leaf, torch.Tensor)]


class FakeGPU(TorchFunctionMode):
    """`waits` has the line of dlearn behind each wait of the host. "mps" has no float64."""

    def __init__(self, kind):
        super().__init__()
        self.device, self.waits = torch.device(kind, 0), []
        self.wanted = None  # whether the call under way has asked for this device, or for the host

    def wait(self):
        frames = traceback.StackSummary.extract(traceback.walk_stack(None), lookup_lines=False)
        ours = (f"{one.filename}:{one.lineno}" for one in frames if "/dlearn/" in one.filename)
        self.waits.append(next(ours, "outside dlearn"))

    def tag(self, result):
        for tensor in tensors_in(result):
            if self.device.type == "mps" and tensor.dtype.to_real() == torch.float64:
                raise TypeError("MPS has no float64")
            memory_of(tensor).tagged = True

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            said = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
            attribute = getattr(func.__self__, "__name__", "")
            return said[attribute] if attribute in said and is_tagged(args[0]) else func(*args)
        if name in ("__set__", "device", "_parse_to"):
            return func(*args, **kwargs)
        if name == "to":
            return self._to(*args, **kwargs)
        if name in ("cpu", "cuda"):
            return self._to(args[0], name)

        wanted = any(map(is_tagged, tensors_in(args, kwargs))) or None
        if wanted and name in ("numpy", "__array__"):
            raise TypeError(f"a tensor on {self.device} has no NumPy view")
        if wanted and name == "tolist":
            self.wait()
        if kwargs.get("device") is not None:
            wanted = self._is_ours(kwargs["device"])
            kwargs["device"] = "cpu" if wanted else kwargs["device"]
        result = self._call(wanted, func, *args, **kwargs)
        if wanted and name in FROM_HOST_DATA and not tensors_in(args[-1]):
            self.wait()
            result = result.clone() if name == "as_tensor" else result
        if wanted and (name in FROM_HOST_DATA or name == "__deepcopy__"):
            self.tag(result)
        return result

    def _to(self, tensor, *args, copy=False, **options):
        if args and isinstance(args[0], torch.Tensor):
            wanted, dtype, is_async = is_tagged(args[0]), args[0].dtype, False
        else:
            device, dtype, is_async, _ = torch._C._nn._parse_to(*args, **options)
            wanted = is_tagged(tensor) if device is None else self._is_ours(device)
        crosses = wanted != is_tagged(tensor)
        # CUDA waits for its queue before a copy in either direction, unless told not to.
        if crosses and tensor.numel() and not is_async:
            self.wait()
        return self._call(wanted, tensor.to, dtype or tensor.dtype, copy=copy or crosses)

    def _is_ours(self, device):
        return torch.device(device).type == self.device.type

    def _call(self, wanted, func, /, *args, **kwargs):
        outer, self.wanted = self.wanted, wanted
        try:
            return func(*args, **kwargs)
        finally:
            self.wanted = outer


class Kernels(TorchDispatchMode):
    """Checks and tags each operation, also those of backward passes."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        gpu, operation, kwargs = self.gpu, func.overloadpacket, kwargs or {}
        with torch._C.DisableTorchFunction():
            given = tensors_in(args, kwargs) if func.namespace == "aten" else []
            if uses_device := any(map(is_tagged, given)):
                self._check(operation, args, given)
            result = func(*args, **kwargs)
            is_new = not given or "device" in kwargs or operation in (aten._to_copy, aten.to)
            lands = gpu.wanted if is_new and gpu.wanted is not None else uses_device
            if lands and operation not in CROSSES and func.namespace == "aten":
                gpu.tag(result)
            return result

    def _check(self, operation, args, given):
        indices = tensors_in(args[1]) if operation in TAKES_INDICES and is_tagged(args[0]) else []
        if (
            operation in READS_A_VALUE
            or (operation is aten.copy_ and is_tagged(args[0]) != is_tagged(args[1]))
            or any(index.dtype == torch.bool or not is_tagged(index) for index in indices)
        ):
            self.gpu.wait()
        values = [tensor for tensor in given if not any(tensor is index for index in indices)]
        if operation not in CROSSES and any(one.ndim and not is_tagged(one) for one in values):
            raise RuntimeError(f"{operation} got tensors on two devices")


@contextmanager
def fake_gpu(kind="cuda"):
    answers = {
        "torch.cuda.is_available": kind == "cuda",
        "torch.cuda.current_device": 0,
        "torch.cuda.set_device": None,
        "torch.cuda.is_current_stream_capturing": False,
        "torch.accelerator.current_accelerator": None,
    }
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch(name, lambda *_, answer=answer, **__: answer))
        gpu = stack.enter_context(FakeGPU(kind))
        stack.enter_context(Kernels(gpu))
        yield gpu


@contextmanager
def fake_nccl(world=True):
    """NCCL sends only from the device, and ignores tags. Yields the groups that are made.

    Without `world`, it serves only the groups that ask for it.
    """
    groups, new_group, config = [], dist.new_group, dist.get_backend_config

    def serves(group):
        return world or group in groups

    def make_group(*args, backend=None, **options):
        group = new_group(*args, backend="gloo", **options)
        if world or backend == "nccl":
            groups.append(group)
        return group

    def check(group, *values):
        if serves(group) and not all(
            is_tagged(t) and t.is_contiguous() for t in tensors_in(values)
        ):
            raise RuntimeError("No backend type associated with device type cpu")

    def checked(call):
        def run(*args, group=None, **options):
            check(group, args)
            return call(*args, group=group, **options)

        return run

    def post(operations):
        for one in operations:
            check(one.group, one.tensor)
        return [one.op(one.tensor, one.peer, one.group, tag=0) for one in operations]

    with mock.patch.multiple(
        dist,
        new_group=make_group,
        get_backend_config=lambda group: "cuda:nccl" if serves(group) else config(group),
        batch_isend_irecv=post,
        **{
            name: checked(getattr(dist, name))
            for name in ("all_reduce", "all_gather", "send", "recv")
        },
    ):
        yield groups
