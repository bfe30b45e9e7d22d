"""The TensorRT backend on its doubles, which also fail a test for any misuse or leak."""

import gc
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import onnx
import pytest
from tiny_bundles import assert_runs_right, expected, make_bundle, random_chunks

from hypnea.errors import BackendError
from hypnea.runtime import open_backend

RELEASES = {"cudaFree", "cudaFreeHost", "cudaStreamDestroy", "cudaEventDestroy"}


def use(bundle, graph="model", **options):
    with closing(open_backend("tensorrt", **options)) as backend:
        if options:
            backend.load(bundle, graph)
        else:
            assert_runs_right(backend, bundle, graph)


def holds_half(plan):
    tensors = onnx.load_from_string(bytes.fromhex(plan["model"])).graph.initializer
    return "FP16" in plan["flags"] or any(t.data_type == onnx.TensorProto.FLOAT16 for t in tensors)


def test_the_default_is_full_precision_for_batches_from_one_to_the_largest(trt, bundle):
    use(bundle)
    (plan,) = trt.builds
    assert plan["flags"] == [] and not holds_half(plan)
    assert plan["profile"] == {"x": [(1, 2, 24), (4, 2, 24), (4, 2, 24)]}


def test_half_precision_reaches_the_model_but_not_the_gradients(trt, bundle):
    with closing(open_backend("tensorrt", precision="fp16")) as backend:
        chunks = random_chunks(bundle, "model", [4])
        (answer,) = backend.load(bundle, "model").run(chunks, ["y"])
        assert_runs_right(backend, bundle, "gradients")
        assert_runs_right(backend, bundle, "deeplift")
    assert 1e-5 < np.abs(answer["y"] - expected(chunks[0])["y"]).max() < 1e-2
    assert list(map(holds_half, trt.builds)) == [True, False, False]


def test_half_precision_on_version_11_says_that_it_needs_onnx(
    install_tensorrt, bundle, monkeypatch
):
    install_tensorrt("11.0.0")
    monkeypatch.setitem(sys.modules, "hypnea.runtime.tensorrt.half", None)
    with pytest.raises(BackendError, match="pip install onnx"):
        use(bundle, precision="fp16")


def test_transfers_overlap_compute_and_buffers_are_reused(trt, bundle):
    with closing(open_backend("tensorrt")) as backend:
        assert_runs_right(backend, bundle)
        held, before = trt.cuda.leaks(), trt.cuda.calls["cudaMalloc"]
        for seed in range(5):
            with ThreadPoolExecutor(1) as short_lived:
                short_lived.submit(assert_runs_right, backend, bundle, seed=seed).result()
        assert (trt.cuda.leaks(), trt.cuda.calls["cudaMalloc"]) == (held, before)
    assert {("upload", "compute"), ("compute", "download")} <= trt.cuda.overlaps


@pytest.mark.parametrize("graphs", [("model", "model"), ("model", "gradients")])
def test_runs_that_overlap_have_their_own_context_and_streams(trt, bundle, graphs):
    with closing(open_backend("tensorrt")) as backend:
        sessions = [backend.load(bundle, graph) for graph in graphs]
        chunks = [random_chunks(bundle, graph, [4, 2, 3], i) for i, graph in enumerate(graphs)]
        runs = [session.run(own, ["y"]) for session, own in zip(sessions, chunks, strict=True)]
        for index in range(3):
            for run, own in zip(runs, chunks, strict=True):
                np.testing.assert_allclose(next(run)["y"], expected(own[index])["y"], atol=1e-5)
        assert (len(trt.cuda.streams), trt.cuda.calls["create_execution_context"]) == (4, 2)
    assert ("compute", "compute") in trt.cuda.overlaps


def test_other_threads_use_the_backends_gpu_and_keep_their_own(trt, bundle):
    trt.cuda.cudaSetDevice(1)
    with closing(open_backend("tensorrt")) as backend, ThreadPoolExecutor(1) as other:
        backend.load(bundle, "model")
        other.submit(assert_runs_right, backend, bundle).result()
        assert other.submit(trt.cuda.cudaGetDevice).result()[1] == 0


def test_whichever_call_fails_the_result_is_right_or_an_error_and_nothing_leaks(
    trt, install_tensorrt, bundle, tmp_path, monkeypatch
):
    use(bundle)
    errors = set()
    for call, count in trt.cuda.calls.items():
        for after in range(0 if call in RELEASES else count):
            monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / f"{call}{after}"))
            double = install_tensorrt(trt.__version__)
            double.cuda.fail(call, after)
            try:
                use(bundle)
            except BackendError as error:
                errors.add(call)
                assert "\n" not in str(error)
                assert (double.cuda.leaks(), list(double.alive)) == ({}, []), (call, after)
    harmless = RELEASES | {"create_timing_cache", "set_timing_cache"}
    assert errors == set(trt.cuda.calls) - harmless


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("parse", r"build tiny/model.onnx \(In node 3.*UNSUPPORTED_NODE"),
        ("build_serialized_network", "injected failure in build_serialized_network"),
        ("cudaMalloc", r"cudaErrorMemoryAllocation \(2\): free some GPU memory"),
        ("execute_async_v3", "failed to run tiny/model.onnx"),
    ],
)
def test_a_failure_names_its_cause(trt, bundle, call, message):
    trt.cuda.fail(call)
    with pytest.raises(BackendError, match=message):
        use(bundle)


@pytest.mark.parametrize("call", ["execute_async_v3", "cudaMemcpyAsync", "cudaStreamSynchronize"])
def test_a_failed_run_frees_its_lane_and_the_next_run_works(trt, bundle, call):
    with closing(open_backend("tensorrt")) as backend:
        backend.load(bundle, "model")
        trt.cuda.fail(call, after=1)
        with pytest.raises(BackendError):
            assert_runs_right(backend, bundle)
        assert trt.cuda.leaks() == {}
        assert_runs_right(backend, bundle)


def test_one_failure_to_free_does_not_stop_the_rest(trt, bundle):
    trt.cuda.fail("cudaFree")
    use(bundle)
    assert trt.cuda.leaks() == {"device": 1}
    trt.cuda.device.clear()


def test_a_backend_that_is_never_closed_is_freed_when_collected(trt, bundle):
    assert_runs_right(open_backend("tensorrt"), bundle)
    gc.collect()
    assert trt.cuda.leaks() == {}


def test_closing_under_running_threads_stops_them_cleanly(trt, bundle):
    backend, started = open_backend("tensorrt"), threading.Barrier(4, timeout=60)

    def work():
        assert_runs_right(backend, bundle)
        started.wait()
        with pytest.raises(BackendError, match="closed"):
            for _ in range(10_000):
                assert_runs_right(backend, bundle)

    with ThreadPoolExecutor(3) as pool:
        futures = [pool.submit(work) for _ in range(3)]
        started.wait()
        backend.close()
        for future in futures:
            future.result()


@pytest.mark.parametrize(
    "distort",
    [
        lambda values: values * 1.005,
        lambda values: np.roll(values, 1, axis=-1),
        lambda values: values[::-1],
        lambda values: values[:1],
        lambda values: np.where(values == values.max(), np.nan, values),
    ],
    ids=["scaled", "shifted", "batch reversed", "first window only", "one NaN"],
)
def test_an_engine_with_a_wrong_answer_is_neither_used_nor_kept(
    install_tensorrt, bundle, engine_cache, distort
):
    install_tensorrt().distort = lambda plan, values: distort(values)
    with pytest.raises(BackendError, match="does not reproduce its known answer"):
        use(bundle)
    assert list(engine_cache.iterdir()) == []


def test_an_engine_with_a_wrong_backward_pass_alone_is_refused(install_tensorrt, bundle):
    install_tensorrt().distort = lambda plan, values: values * (1.1 if values.shape[1] == 2 else 1)
    with pytest.raises(BackendError, match=r"'attribution\.x' is off by 0\.1"):
        use(bundle, "deeplift")


def test_a_second_process_builds_nothing_and_a_second_graph_reuses_the_timings(trt, bundle):
    for graph in ("model", "model", "gradients", "gradients"):
        use(bundle, graph)
    assert [plan["timings"] for plan in trt.builds] == ([None, None] if trt.is_rtx else [0, 1])


def test_another_model_profile_precision_gpu_or_version_gets_its_own_engine(
    install_tensorrt, bundle, tmp_path, engine_cache
):
    trt = install_tensorrt()
    use(bundle)
    use(make_bundle(tmp_path / "retrained", seed=1), precision="fp32")
    use(make_bundle(tmp_path / "wider", max_batch=6))
    use(bundle, precision="fp16")
    trt.cuda.gpu_name = b"Fake Thor"
    use(bundle)
    install_tensorrt("10.13.0")
    use(bundle)
    assert len(list(engine_cache.glob("*.engine"))) == 6


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        lambda path: path.write_bytes(path.read_bytes().replace(b"{", b"[").replace(b"1", b"x")),
        lambda path: path.chmod(0o666),
    ],
    ids=["empty", "cut short", "changed", "writable by others"],
)
def test_a_cache_that_cannot_be_trusted_is_rebuilt_once(
    install_tensorrt, bundle, engine_cache, damage
):
    trt = install_tensorrt()
    use(bundle)
    for path in engine_cache.iterdir():
        damage(path)
    use(bundle)
    use(bundle)
    assert [plan["timings"] for plan in trt.builds] == [0, 0]


def test_a_cached_engine_that_no_longer_loads_or_answers_right_is_rebuilt(trt, bundle):
    use(bundle)
    trt.cuda.fail("deserialize_cuda_engine")
    use(bundle)
    trt.distort = lambda plan, values: values + (plan["number"] == 1)
    use(bundle)
    assert len(trt.builds) == 3


def test_a_cache_that_cannot_be_written_only_costs_builds(trt, bundle, tmp_path):
    (tmp_path / "cache").write_text("a file in the way, which stops root too")
    use(bundle)
    use(bundle)
    assert len(trt.builds) == 2


def test_backends_that_start_together_build_once(trt, bundle, engine_cache):
    """They share nothing but the folder, whose lock is the same one that processes take."""
    backends = [open_backend("tensorrt") for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda backend: assert_runs_right(backend, bundle), backends))
    for backend in backends:
        backend.close()
    assert len(trt.builds) == 1
    assert sorted(path.suffix for path in engine_cache.iterdir()) == [
        ".engine",
        ".kernels" if trt.is_rtx else ".timings",
    ]


def test_each_missing_piece_is_named_with_its_remedy(install_tensorrt, monkeypatch):
    def refusal():
        with pytest.raises(BackendError) as caught:
            open_backend("tensorrt")
        return str(caught.value)

    trt = install_tensorrt()
    trt.__version__ = "8.5.2"
    assert "8.5.2 is too old" in refusal()
    monkeypatch.setitem(sys.modules, "tensorrt", types.ModuleType("tensorrt"))
    assert "empty stub" in refusal()
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    assert "--system-site-packages" in refusal()
    monkeypatch.setitem(sys.modules, "tensorrt", trt)
    trt.cuda.has_driver = False
    assert "(35): install an NVIDIA driver" in refusal()
    monkeypatch.setitem(sys.modules, "cuda.bindings.runtime", None)
    assert "cuda-bindings cannot be imported" in refusal()


def test_tensorrt_for_rtx_compiles_its_kernels_in_only_one_process(install_tensorrt, bundle):
    trt = install_tensorrt("1.7.1.116")
    for _ in range(2):
        backend = open_backend("tensorrt")
        backend.load(bundle, "model")
        backend.close()
    assert trt.compilations == 1


@pytest.mark.parametrize(("version", "chosen"), [("1.7.1.116", "cpu"), ("10.3.0", "tensorrt")])
def test_tensorrt_for_rtx_is_passed_over_on_the_rtx_20_series(install_tensorrt, version, chosen):
    trt = install_tensorrt(version)
    trt.cuda.capability = (7, 5)
    backend = open_backend("auto")
    assert (backend.name, trt.builds) == (chosen, [])
    assert chosen == "tensorrt" or "RTX 20 series" in backend.passed_over["tensorrt"]
    backend.close()
