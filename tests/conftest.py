import gc

import hypothesis
import pytest
import torch

# The default dtype stays float32, so that a leak into float64 work shows.
torch.set_num_threads(1)
hypothesis.settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


def pytest_collection_finish():
    """The imported modules are here to stay, so the garbage collector need not go through them again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def lazy():
    """A real second device on any machine: mixing its tensors with the CPU's is an error."""
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()
    return torch.device("lazy:0")


@pytest.fixture(params=["cpu", "lazy", "cuda"])
def device(request):
    if request.param == "lazy":
        return request.getfixturevalue("lazy")
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.empty(0, device=request.param).device
