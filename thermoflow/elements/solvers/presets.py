"""PETSc options for each kind of stage."""

from dataclasses import replace

from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.settings import Solver
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.linalg.options.user import REPORTS, UserOptions, user_options
from thermoflow.linalg.petsc_options import Options
from thermoflow.linalg.preset import Preset

# Up to this many unknowns, by dimension, factors are cheaper than iterations.
DIRECT_LIMIT = {2: 500_000, 3: 50_000}
# The coupled scheme's matrix changes with each step, so its factors are soon out of date.
# Iterations take over as early from those of a Laplacian, where multigrid is at its best.
EARLY_LIMIT = {2: 500_000, 3: 5_000}
# Up to here, factors still fit on one machine, and take over from iterations that fail.
FALLBACK_LIMIT = {2: 2_000_000, 3: 200_000}
# Up to here, plain Cholesky factors on one rank solve faster than MUMPS's.
CHOLESKY_LIMIT = {2: 50_000, 3: 5_000}
# Where Jacobi's preconditioner takes more, incomplete factors are faster.
JACOBI_ITERATIONS = 60
# The options of PETSc's field split that leave the splits as they are, and read no entries.
_SUIT_NESTS = ("pc_fieldsplit_schur_fact_type", "pc_fieldsplit_schur_scale")
_FIELDS, _PRESSURE = "fieldsplit_fields_", "fieldsplit_pressure_"
SURFACE = "surface_"
"""The prefix of the options for the velocity on a clamped surface."""
BlockPrefixes = dict[Variable, str]


def is_direct(case: ParsedCase, dimension: int, unknowns: int) -> bool:
    """Whether a case as a whole is solved by factors. Each stage decides by its own size."""
    iterates_early = case.time.scheme in ("coupled", "projection")
    return _factors(case.solver, dimension, unknowns, iterates_early)


def _factors(settings: Solver, dimension: int, unknowns: int, iterates_early: bool) -> bool:
    small = unknowns <= (EARLY_LIMIT if iterates_early else DIRECT_LIMIT)[dimension]
    return settings.preset == "direct" or (settings.preset == "auto" and small)


def solves_by_blocks(settings: Solver, stage: Stage) -> bool:
    """Whether a stage's Jacobian is kept as blocks.

    Options that choose another preconditioner for the whole system need it as one matrix.
    """
    chosen = _choice_of_preconditioner(settings, stage)
    ours = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    nested = all(name in _SUIT_NESTS or ours.get(name) == value for name, value in chosen.items())
    return (
        bool(stage.pressure and stage.componentwise) and nested and not _is_small(settings, stage)
    )


def fallback_settings(settings: Solver, stage: Stage) -> Solver | None:
    """Those with which factors take over if the blocks that `auto` has chosen fail."""
    (dimension, unknowns), user = _size(stage), user_options(settings, stage.name)
    chosen = settings.preset == "auto" and solves_by_blocks(settings, stage)
    forbidden = user.values.get("ksp_error_if_not_converged", False) is not False
    if not chosen or forbidden or unknowns > FALLBACK_LIMIT[dimension]:
        return None
    return settings.model_copy(
        update={"preset": "direct", "options": user.only(_suits_mumps).values}
    )


def _choice_of_preconditioner(settings: Solver, stage: Stage) -> Options:
    user = user_options(settings, stage.name)
    return user.only(lambda name: name.startswith(("pc_type", "pc_fieldsplit_"))).values


def _is_split(settings: Solver, stage: Stage) -> bool:
    """Whether blocks get PETSc's field split, as the preset or one of its options asks."""
    return settings.preset == "fieldsplit" or bool(_choice_of_preconditioner(settings, stage))


def _is_small(settings: Solver, stage: Stage) -> bool:
    iterates_early = stage.elliptic or (stage.name == "coupled" and not stage.steady)
    return _factors(settings, *_size(stage), iterates_early)


def _size(stage: Stage) -> tuple[int, int]:
    """A stage's dimension, and its number of unknowns."""
    return next(iter(stage.equations)).space.mesh().geometric_dimension, stage.size


def choose_preset(settings: Solver, stage: Stage, constant: bool, ranks: int, rank: int) -> Preset:
    """The preset for a stage's matrix, with the user's options. Its correction has a `rank`."""
    direct = _is_small(settings, stage)
    transport = stage.pressure is None and not stage.steady
    factored = _factored(constant and not rank)
    if rank:
        # On the left, the tolerance would be relative to a solution that lacks the correction.
        corrected = _CORRECTED | {"ksp_pc_side": "right", "ksp_max_it": 30 + 2 * rank}
        factored = replace(factored, options=factored.options | corrected)
    if direct and (constant or not transport or settings.preset == "direct"):
        dimension, unknowns = _size(stage)
        small = ranks == 1 and unknowns <= CHOLESKY_LIMIT[dimension]
        preset = replace(factored, tries_cholesky=constant and small and not rank)
    elif stage.elliptic:
        # A correction of low rank need not be symmetric to round-off.
        krylov = _GMRES | _CORRECTED | {"ksp_pc_side": "right"} if rank else _CG
        is_ours = not user_options(settings, stage.name).choose_method
        guesses = _PROJECTED_GUESS if constant and is_ours else {}
        preset = Preset({**krylov, **_POISSON, **guesses}, setup_cost=60)
    elif stage.pressure is not None:
        preset = _schur(stage.steady)
    elif stage.steady:
        preset = Preset({**_GMRES, "pc_type": "gamg"}, setup_cost=20)
    else:
        incomplete = {"pc_type": "ilu"} if ranks == 1 else {"pc_type": "bjacobi"}
        options = {"ksp_type": "bcgs", "ksp_max_it": 500, **incomplete}
        preset = Preset(options, setup_cost=4, fallback=factored if direct else None)
    return _with_options(preset, user_options(settings, stage.name))


def jacobi_first(preset: Preset, stage: Stage) -> Preset | None:
    """What to try before incomplete factors, unless the user has a say in the solver."""
    if preset.options["ksp_type"] != "bcgs" or preset.user.steering.values or stage.steady:
        return None
    options = {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_max_it": JACOBI_ITERATIONS}
    return Preset(options, setup_cost=1, user=preset.user)


def _with_options(preset: Preset, user: UserOptions) -> Preset:
    """A preset with the user's options. What they do not name stays, such as the fallback."""
    options, fallback = preset.options, preset.fallback
    if options["pc_type"] == "lu" and "pc_type" in user.values:
        # The user's preconditioner may need iterations, and MUMPS makes only exact factors.
        exact = user.values["pc_type"] in ("lu", "cholesky")
        options = options | _GMRES if exact else _GMRES
    if fallback:
        # It is spared the options that have set up the method which failed.
        fallback = replace(fallback, user=user.only(_suits_mumps))
    needs_mumps = user.choose_method or user.steering.any_begins("mat_", "ksp_view", "ksp_monitor")
    tries_cholesky = preset.tries_cholesky and not needs_mumps
    return replace(
        preset, options=options, fallback=fallback, tries_cholesky=tries_cholesky, user=user
    )


def _suits_mumps(name: str) -> bool:
    return name in (*REPORTS, "ksp_rtol") or name.startswith("mat_mumps_")


def block_preset(settings: Solver, stage: Stage, ranks: int, rank: int) -> Preset:
    """`fieldsplit` or `blocks`, with the user's options. Those of a split choose the first."""
    options = {**_GMRES, "ksp_type": "fgmres", "ksp_max_it": 3000, "pc_type": "none"}
    if stage.steady:
        options["ksp_gmres_restart"] = 300  # A restart would lose its slow modes, which are many.
    if rank:
        options |= _CORRECTED
    if _is_split(settings, stage):
        options |= _SCHUR | {f"{_FIELDS}ksp_type": "preonly"}
    # With an overlap, several ranks take no more iterations than one.
    incomplete = {"pc_type": "asm" if ranks > 1 else "bjacobi"}
    for unknown, prefix in block_prefixes(settings, stage).items():
        own = {"ksp_type": "preonly", **(_MULTIGRID if unknown is stage.pressure else incomplete)}
        options |= {prefix + name: value for name, value in own.items()}
    # Terms on a surface may be elliptic, and then need fill. With so few nodes, that is cheap.
    of_surface = {**incomplete, "sub_pc_factor_levels": 2}
    options |= {SURFACE + name: value for name, value in of_surface.items()}
    return Preset(options, setup_cost=5, patience=200, user=user_options(settings, stage.name))


def block_prefixes(settings: Solver, stage: Stage) -> BlockPrefixes:
    """What stands before the options for each unknown's own block.

    In a nested split each field has its own, unless the user gives all of them one preconditioner.
    """
    user = user_options(settings, stage.name)
    for_all = any(
        name.startswith(_FIELDS)
        and not name.removeprefix(_FIELDS).startswith(("ksp_", "fieldsplit_", "pc_fieldsplit_"))
        and value != "fieldsplit"
        for name, value in user.values.items()
    )
    is_split = _is_split(settings, stage)
    prefixes = {}
    for unknown in stage.equations:
        own = f"{_FIELDS}fieldsplit_{unknown.name}_".lower()
        is_named = user.any_begins(own) or (is_split and not for_all)
        prefixes[unknown] = own if len(stage.equations) > 2 and is_named else _FIELDS
    assert stage.pressure
    return prefixes | {stage.pressure: _PRESSURE}


_GMRES: Options = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 1000}
# A large correction of low rank makes the Krylov vectors nearly parallel.
_CORRECTED: Options = {"ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded"}
_SCHUR: Options = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
}
_MULTIGRID: Options = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    # Coarse levels on fewer ranks save a third of all messages, against PETSc's 50 rows a rank.
    "pc_gamg_process_eq_limit": 200,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_CG: Options = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 500}
# On its own, a Laplacian gains from a first coarse level that is smaller and so cheaper.
_POISSON: Options = _MULTIGRID | {"pc_gamg_aggressive_coarsening": 1}
# The best guess among all sums of the latest solutions. PETSc forgets them if the matrix changes.
_PROJECTED_GUESS: Options = {
    "ksp_guess_type": "pod",
    "ksp_guess_pod_size": 10,
    "ksp_guess_pod_Ainner": True,
}
_INNER: Options = {
    "fieldsplit_fields_ksp_type": "preonly",
    "fieldsplit_fields_pc_type": "bjacobi",
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "gamg",
}


def _factored(constant: bool) -> Preset:
    """The preset for exact factors.

    A matrix that changes keeps its old factors as a preconditioner for as long as they pay.
    """
    options = {
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,  # room for the pivoting that saddle points need
    }
    krylov = {"ksp_type": "preonly"} if constant else {"ksp_type": "gmres", "ksp_max_it": 30}
    return Preset(krylov | options, setup_cost=20)


def _schur(steady: bool) -> Preset:
    """The field split of one whole matrix, on which users' other `pc_` options build."""
    options = {
        **_GMRES,
        "ksp_pc_side": "right",
        **_SCHUR,
        "pc_fieldsplit_schur_precondition": "selfp",
        **_INNER,
    }
    if steady:
        # No mass matrix dominates the block, so its factors need fill and overlap.
        options |= {
            "ksp_gmres_restart": 300,
            "ksp_max_it": 3000,
            "fieldsplit_fields_pc_type": "asm",
            "fieldsplit_fields_sub_pc_factor_levels": 2,
        }
    return Preset(options, setup_cost=30)
