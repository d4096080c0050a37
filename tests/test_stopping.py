"""Ctrl-C and Jupyter's Stop: what comes back, what is said, and what no longer starts."""

import signal
import threading

import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

import phi4nb as p4


def stop_at(fraction):
    def progress(stage, done):
        if done >= fraction and stage in ("HMC", "training"):
            raise KeyboardInterrupt

    return progress


def cut_chain(theory):
    return p4.hmc(theory, 60_000, seed=0, progress=stop_at(0.01))


def cut_flow(theory):
    return p4.train_flow(theory, seed=0, steps=100, progress=stop_at(0.02))


def test_a_chain_that_was_cut_says_so_until_it_is_finished(small, tmp_path):
    with pytest.warns(p4.ReliabilityWarning, match="interrupted at .* of 60,000 steps"):
        p4.save(chain := cut_chain(small), tmp_path / "cut.phi4")
    for each in (chain, p4.load(tmp_path / "cut.phi4")):
        assert not each.reliable and "interrupted" in str(each)
    assert "interrupted" in chain.estimate("action").warnings[0]
    chain.planned_steps = chain.n_steps + 10
    assert "extend(10)" in str(chain) and "interrupted" not in str(chain.extend(10))


def test_a_flow_that_was_cut_says_so_and_a_script_goes_on(small):
    with pytest.warns(p4.ReliabilityWarning, match="interrupted after 2 steps"):
        assert "interrupted" in str(cut_flow(small))
    assert p4.hmc(small, 10, n_thermalization=10).n_steps == 10


@pytest.fixture
def shell(small, small_flow, monkeypatch):
    shell = InteractiveShell(config=Config({"HistoryManager": {"enabled": False}}))
    monkeypatch.setattr("IPython.get_ipython", lambda: shell)
    monkeypatch.setattr(shell, "showtraceback", lambda *given, **options: None)  # it is slow
    shell.push({"p4": p4, "theory": small, "flow": small_flow})
    shell.push({"cut_chain": cut_chain, "cut_flow": cut_flow})
    yield shell
    shell.cleanup()


LONG_CALLS = [
    "p4.hmc(theory, progress=False)",
    "p4.train_flow(theory)",
    "p4.train_flow(theory, 'auto')",
    "p4.free_energy(theory)",
    "p4.free_energy(theory, 'hmc')",
    "p4.free_energy(theory, 'flow', flow=flow)",
    "p4.flow_metropolis(theory, flow)",
    "p4.scan(theory, [0.1, 0.2])",
    "p4.exact_log_z(theory)",
    "p4.critical_point(1.0)",
    "p4.effective_potential(theory)",
    "p4.interface_free_energy(theory)",
    "p4.equation_of_state(theory, [2, 3])",
    "p4.run_checks(theory, flow)",
]


@pytest.mark.parametrize("call", LONG_CALLS)
def test_a_stopped_cell_starts_no_other_long_call(shell, call):
    outcome = shell.run_cell(f"kept = cut_flow(theory)\nkept.sample(2)\nfinished = {call}")
    assert "this cell was stopped" in str(outcome.error_in_exec)
    assert "kept" in shell.user_ns and "finished" not in shell.user_ns


def test_a_stopped_cell_fails_at_its_end_and_the_next_one_runs(shell):
    outcome = shell.run_cell("mean = cut_chain(theory).estimate('action')")
    assert isinstance(outcome.error_in_exec, KeyboardInterrupt) and "mean" in shell.user_ns
    assert shell.run_cell("p4.hmc(theory, 10, n_thermalization=10);").success


@pytest.fixture
def ctrl_c_is_heard():
    """A job that a shell starts in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt(paper_flow, monkeypatch, ctrl_c_is_heard):
    monkeypatch.setattr(type(paper_flow), "sampling_threads", 1)
    paper_flow.sample(10)
    for delay in range(10, 40):
        timer = threading.Timer(delay / 2000, signal.raise_signal, [signal.SIGINT])
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            for _ in range(500):
                paper_flow.sample(20_000)
        timer.join()
