"""Each kernel against the plain step, on both back ends, with odd shapes and batches."""

import pytest
import torch

from gpuseg.core.random import Generator
from gpuseg.graph import PixelGraph, feature_graph
from gpuseg.graph.multigrid import Multigrid
from gpuseg.graph.offsets import offsets_within
from gpuseg.methods.aitv import fused as sat_fused
from gpuseg.methods.aitv import step as sat_step
from gpuseg.methods.lorsal import step
from gpuseg.methods.pfe.operators import inverse_root, shrink
from gpuseg.methods.segsalsa import fused as salsa_fused
from gpuseg.methods.segsalsa import step as salsa_step
from gpuseg.ops import joint_bilateral, kmeans, mixture, relaxation, resize
from gpuseg.ops.assignment import nearest, tally
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.color import convert
from gpuseg.ops.grid import Grid
from gpuseg.ops.partition import descend
from gpuseg.ops.spectrum import Spectrum
from tests.scenes import rand, randn

# The last has more pixels than one Triton program takes, and a side with a large prime factor.
SHAPES = [(2, 2, 1, 1), (1, 2, 7, 1), (2, 2, 3, 4, 5), (1, 2, 23, 26), (1, 2, 2, 131)]


@pytest.fixture
def _exact_solves(monkeypatch):
    """Sweeps are approximate, and have a test of their own."""
    monkeypatch.setattr(relaxation, "_MOST_SWEEPS", 0)


def solve_kernels(shape):
    """On a GPU, a short side with a large prime factor is left to matrix products."""
    ring = "screened_poisson.probe", "screened_poisson.response", "screened_poisson.correct"
    return {"numba": ring, "triton": () if 131 in shape else ("screened_poisson.divide",)}


def two_steps(advance, state, fields):
    """All samples take one step, and then only the last."""
    running = torch.arange(len(state.error), device=state.error.device) == len(state.error) - 1
    state = advance(advance(state, None), running)
    return [part for part in state[:fields] if part is not None], state.error[-1]


@pytest.mark.parametrize(
    ("shape", "boundary", "shrinkage", "noise"),
    [(shape, "reflect", "aitv", "gaussian") for shape in SHAPES]
    + [
        (SHAPES[2], "periodic", "tv", "impulse"),
        (SHAPES[3], "periodic", "half", "gaussian"),
        (SHAPES[2], "reflect", "two_thirds", "poisson"),
    ],
)
@pytest.mark.usefixtures("_exact_solves")
def test_aitv(agree, shape, boundary, shrinkage, noise):
    def work(device):
        data, share = rand(*shape).to(device), rand(shape[0], seed=1).to(device)
        spectrum = Spectrum(Grid.of(data, boundary, (2, 1, 1.5)[5 - data.ndim :]), data)
        problem = sat_step.Problem(data, spectrum, 50 + share, share, share, 1.25, shrinkage, noise)
        start = problem.start(9 + share)
        return two_steps(sat_fused.stepper(problem, start), start, 6)

    refit = [] if noise == "gaussian" else ["aitv.refit"]
    kernels = "aitv.right_side", "aitv.shrink", "aitv.conclude", *refit
    agree(work, *kernels, **solve_kernels(shape))


@pytest.mark.parametrize(
    ("shape", "boundary"), [*((shape, "reflect") for shape in SHAPES), (SHAPES[2], "periodic")]
)
@pytest.mark.usefixtures("_exact_solves")
def test_segsalsa(agree, shape, boundary):
    def work(device):
        data = randn(shape[0], 3, *shape[2:]).softmax(1).to(device)
        weight = rand(shape[0], 1, *shape[2:]).to(device)
        spectrum = Spectrum(Grid.of(data, boundary, (2, 1, 1.5)[5 - data.ndim :]), data)
        problem = salsa_step.Problem(data, weight, spectrum, (weight > 0.9).long() * 3 - 1)
        start = problem.start(data, data.new_full(shape[:1], 2))
        start = start._replace(rescale=start.rescale / 2)
        return two_steps(salsa_fused.stepper(problem, start), start, 4)

    kernels = "segsalsa.measure", "segsalsa.right_side", "segsalsa.advance", "segsalsa.conclude"
    agree(work, *kernels, **solve_kernels(shape))


@pytest.mark.parametrize("size", [(1, 1), (9, 1), (2, 3), (23, 26)])
def test_the_graph_product_cg_and_the_edge_shrinkage(agree, size):
    def work(device):
        graph = PixelGraph(rand(2, 6, *size).to(device), offsets_within(2))
        signal, leak = randn(2, 2, *size).to(device), rand(2, 1, *size).to(device) + 1
        solved = conjugate_gradients(
            lambda x: graph.laplacian(x, leak), signal, precondition=torch.clone, tol=0, max_iter=2
        ).state.solution
        bound = signal.new_tensor([0.3, 0.8])
        return solved, shrink(graph, solved, shrink(graph, signal, None, bound)[0], bound)

    agree(work, "graph.laplacian", "cg.dot", "cg.turn", "cg.move", "pfe.shrink")


@pytest.mark.parametrize("size", [(190, 131), (13, 4001), (40_001, 1)])
def test_the_edge_shrinkage_across_the_cpus_stripes(agree_on_cpu, size):
    graph = PixelGraph(rand(2, 6, *size), offsets_within(2))
    signal, bound = randn(2, 2, *size), torch.tensor([0.3, 0.8])
    agree_on_cpu(
        lambda: shrink(graph, -signal, shrink(graph, signal, None, bound)[0], bound), "pfe.shrink"
    )


@pytest.mark.parametrize(
    ("count", "k", "features"), [(1, 1, 1), (77, 3, 5), (1100, 2, 3), (9, 2, 7)]
)
def test_kmeans(agree, count, k, features):
    def work(device):
        points, centers = (
            randn(2, features, count).to(device),
            randn(2, 2, k, features, seed=1).to(device),
        )
        return nearest(points, centers[:, 1]), tally(points, rand(count).to(device), centers)

    agree(work, "kmeans.nearest", "kmeans.tally")


@pytest.mark.parametrize(("count", "k", "features"), [(1, 1, 1), (77, 3, 5), (1100, 2, 3)])
def test_seeding_and_lloyds_steps(agree, count, k, features):
    def work(device):
        points, weights = randn(2, features, count).to(device), rand(count).to(device)
        seeds = kmeans.plus_plus(points, weights, k, 2, Generator(0, points))
        return seeds, kmeans.lloyd(points, seeds, weights, 0.3)[:2]

    agree(work, "kmeans.seed", "kmeans.move")


@pytest.mark.parametrize(("count", "parts", "features"), [(40, 1, 1), (600, 3, 4)])
def test_mixtures(agree, count, parts, features):
    def work(device):
        points = rand(1, features, count).to(device)
        models = [
            mixture.fit(x, parts, Generator(0, x), steps=2, ridge=0.02) for x in (points, points**2)
        ]
        return models, mixture.log_ratio(*models, points)

    agree(work, "mixture.fit", "mixture.shifted_logs", atol=2e-3)


@pytest.mark.parametrize(
    ("size", "radius"), [((3, 4), 1), ((1, 270), 1.5), ((33, 35), 1.5), ((21, 9), 3)]
)
def test_the_cycle_and_the_whole_solve(agree, size, radius):
    def work(device):
        offsets = offsets_within(radius)
        graph = PixelGraph(rand(2, len(offsets), *size).to(device), offsets)
        right, leak = randn(2, 1, *size).to(device), rand(2, 1, *size).to(device) / 9
        cycle = Multigrid(graph, leak)
        solved = cycle.solve(2 * leak, right, -right, 0.2, 9), cycle.solve(leak, right, None, 0, 1)
        return cycle(right), cycle(right, large=len(graph.pyramid) - 1), solved

    agree(work, "graph.cycle", "graph.solve", atol=1e-3)


@pytest.mark.parametrize("side", [1, 4, 22])
def test_the_inverse_root(agree, side):
    factors = randn(2, side, 60)
    agree(lambda device: inverse_root((factors @ factors.mT).to(device)), "pfe.inverse_root")


@pytest.mark.parametrize(("count", "features", "classes"), [(5, 1, 1), (530, 3, 2), (20, 33, 17)])
def test_lorsal(agree, count, features, classes):
    def work(device):
        points, targets = randn(2, count, features).to(device), rand(2, count, classes).round()
        return step.fit(points, targets.to(device), 0.1, tol=0.85, max_iter=4, name=None)

    agree(work, "lorsal.fit", atol=1e-3)


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (9, 1), (2, 3), (23, 26)])
def test_building_a_graph_on_the_cpu(agree_on_cpu, size):
    def work():
        graph = feature_graph(rand(2, 3, *size), radius=4)
        return graph.weights, graph.degree, graph.coarsened().weights

    agree_on_cpu(work, "pixel_graph.squares", "pixel_graph.degrees", "pixel_graph.coarsen")


def test_lab(agree):
    agree(lambda device: convert(1.2 * rand(2, 3, 23, 26).to(device) - 0.1, "lab"), "color.lab")


def test_lab_by_tables_is_lab_by_its_formula(agree_on_cpu):
    from skimage.color import rgb2lab

    rgb = torch.cat([rand(1, 3, 5000), rand(1, 3, 500) / 20, torch.eye(3)[None]], 2)
    expected = torch.from_numpy(rgb2lab(rgb.numpy(), channel_axis=1)) / 100

    def work():
        lab = convert(rgb, "lab")
        torch.testing.assert_close(lab, expected, rtol=0, atol=5e-5)
        return lab

    agree_on_cpu(work, "color.lab", rtol=0, atol=1e-4)


@pytest.mark.parametrize("shape", [(2, 1, 1, 1), (2, 1, 7, 9), (1, 1, 3, 4, 5)])
def test_the_mask_step(agree_on_cpu, shape):
    gain, weight = randn(*shape), rand(*shape)
    grid = Grid.of(gain, spacing=(3, 1, 1)[5 - gain.ndim :])
    agree_on_cpu(
        lambda: descend(weight, grid.gradient(weight), gain, weight, grid, 3),
        "partition.primal",
        "partition.dual",
    )


@pytest.mark.parametrize(("few", "many"), [((1, 1), (3, 2)), ((5, 7), (23, 26))])
def test_joint_bilateral_upsampling(agree_on_cpu, few, many):
    guide, signal = rand(2, 3, *many), randn(2, 2, *few)
    small = resize.area_mean(guide, few)

    def work():
        labels = joint_bilateral.upsample_labels(signal.argmax(1), small, guide)
        return joint_bilateral.upsample(signal, small, guide), labels

    agree_on_cpu(work, "joint_bilateral.enlarge", "joint_bilateral.choose")
