def test_doctor_reports_each_check_and_fails_with_one(cli, monkeypatch):
    code, out, _ = cli("doctor --device cpu")
    assert (code, out.count("agrees with plain"), "ms fused" in out) == (0, 8, True)
    monkeypatch.setattr("gpuseg_kernels.cpu.graph.laplacian", lambda *given: given[-1].zero_())
    code, out, _ = cli("doctor --device cpu")
    assert (code, "graph: FAILED" in out) == (1, True)
