# `make book` stages the notebooks and renders them as the book below. Run here, Quarto only says so.
project:
  type: default
  render: [README.md]
  pre-render: nbs/_tools/ask_for_make.py

book:
  title: "Particle flows for data assimilation"
  search: true
  chapters:
    - index.ipynb
    - part: "Start here"
      chapters:
        - 01_ensembles.ipynb
        - 02_error_laws.ipynb
        - 03_observations.ipynb
        - 04_etkf.ipynb
        - 05_scores.ipynb
    - part: "The method"
      chapters:
        - 06_optimal_drift.ipynb
        - 07_densities.ipynb
        - 08_covariances.ipynb
        - 09_metrics.ipynb
        - 10_diffusion.ipynb
        - 11_rem.ipynb
        - 12_vfp_filter.ipynb
        - 13_gaussian_flow.ipynb
        - 14_nonlinear_operators.ipynb
    - part: "The method for any shape"
      chapters:
        - 15_kernels.ipynb
        - 16_stein_flows.ipynb
        - 17_regularization.ipynb
    - part: "High dimensions"
      chapters:
        - 18_localization.ipynb
        - 19_tapered_covariances.ipynb
        - 20_letkf.ipynb
        - 21_shrinkage.ipynb
        - 22_inflation.ipynb
    - part: "Smoothing"
      chapters:
        - 23_smoother.ipynb
        - 24_weak_constraint.ipynb
    - part: "Beyond the Kalman filter"
      chapters:
        - 25_surprise.ipynb
        - 26_mixture_flow.ipynb
        - 27_lagged_flow.ipynb
        - 28_self_tuning.ipynb
    - part: "Calibration"
      chapters:
        - 29_calibration.ipynb
    - part: "Results"
      chapters:
        - 30_experiments.ipynb
        - reference/tuning.ipynb
        - reference/chaos.ipynb
        - reference/lorenz63.ipynb
        - reference/lorenz96.ipynb
        - reference/ocean.ipynb
        - reference/calibration.ipynb
        - reference/speed.ipynb
    - part: "Real data"
      chapters:
        - data/berlin.ipynb
        - data/amsterdam.ipynb
        - data/nile.ipynb
        - data/sst.ipynb
        - data/lynx_hare.ipynb
        - data/rivers.ipynb
        - data/veros.ipynb
    - part: "How to"
      chapters:
        - guide/own_model.ipynb
        - guide/files.ipynb
        - guide/restarts.ipynb
        - guide/external.ipynb
        - guide/calibrating.ipynb
        - guide/choosing.ipynb
        - guide/withholding.ipynb
        - guide/laws.ipynb
        - guide/settings.ipynb
        - guide/parameters.ipynb
        - guide/shapes.ipynb
        - guide/trouble.ipynb
        - guide/large.ipynb
        - guide/cycling.ipynb
        - guide/bounds.ipynb
        - guide/checks.ipynb
        - guide/plots.ipynb
        - guide/sweeps.ipynb
    - part: "Reference"
      chapters:
        - reference/notation.ipynb
        - reference/api.ipynb
        - reference/commands.ipynb
        - reference/run_file.ipynb
        - reference/model_files.ipynb
        - reference/observation_files.ipynb
        - reference/matching.ipynb
        - reference/output_files.ipynb
        - reference/departures.ipynb
        - reference/sources.ipynb
  appendices:
    - part: "Core"
      chapters:
        - api/core/validation.ipynb
        - api/core/model.ipynb
        - api/core/runtime.ipynb
        - api/core/lanes.ipynb
        - api/core/resources.ipynb
        - api/core/progress.ipynb
        - api/core/files.ipynb
        - api/core/signals.ipynb
        - api/core/folders.ipynb
        - api/core/delivery.ipynb
        - api/core/handles.ipynb
        - api/core/spelling.ipynb
    - part: "Covariances and models"
      chapters:
        - api/covariance/tiles.ipynb
        - api/covariance/regions.ipynb
        - api/covariance/probes.ipynb
        - api/covariance/chain.ipynb
        - api/models/runge_kutta.ipynb
        - api/models/lorenz.ipynb
        - api/models/ocean.ipynb
    - part: "Observing"
      chapters:
        - api/observing/operators.ipynb
        - api/observing/budget.ipynb
        - api/observing/quadrature.ipynb
        - api/observing/sequence.ipynb
        - api/observing/moments.ipynb
        - api/observing/matching.ipynb
        - api/observing/skewed.ipynb
        - api/observing/lognormal.ipynb
        - api/observing/censored.ipynb
        - api/observing/counts.ipynb
    - part: "Bounded variables"
      chapters:
        - api/bounded/maps.ipynb
        - api/bounded/ties.ipynb
        - api/bounded/likelihood.ipynb
        - api/bounded/anamorphosis.ipynb
    - part: "Transforms"
      chapters:
        - api/transforms/lanczos.ipynb
        - api/transforms/shared.ipynb
        - api/transforms/local_mixture.ipynb
    - part: "Update"
      chapters:
        - api/update/analysis.ipynb
        - api/update/settings.ipynb
        - api/update/screening.ipynb
        - api/update/inflation_field.ipynb
        - api/update/radius.ipynb
        - api/update/learned.ipynb
        - api/update/steps.ipynb
        - api/update/kinds.ipynb
        - api/update/method.ipynb
        - api/update/fitted.ipynb
    - part: "Flow"
      chapters:
        - api/flow/control.ipynb
        - api/flow/krylov.ipynb
        - api/flow/loop.ipynb
        - api/flow/metropolis.ipynb
        - api/flow/repulsion.ipynb
        - api/flow/fused.ipynb
        - api/flow/compiled.ipynb
    - part: "Baselines"
      chapters:
        - api/baselines/kalman.ipynb
        - api/baselines/particle.ipynb
        - api/baselines/variational.ipynb
    - part: "Cycling"
      chapters:
        - api/cycling/forecasts.ipynb
        - api/cycling/noise.ipynb
        - api/cycling/schemes.ipynb
        - api/cycling/loop.ipynb
        - api/cycling/run.ipynb
        - api/cycling/checkpoint_file.ipynb
        - api/cycling/history.ipynb
        - api/cycling/fingerprint.ipynb
        - api/cycling/checkpoint.ipynb
        - api/cycling/withholding.ipynb
        - api/cycling/style.ipynb
    - part: "Methods"
      chapters:
        - api/methods/posterior.ipynb
        - api/methods/parts.ipynb
        - api/methods/components.ipynb
        - api/methods/sampling.ipynb
        - api/methods/labels.ipynb
    - part: "Calibration"
      chapters:
        - api/calibration/prior.ipynb
        - api/calibration/misfit.ipynb
        - api/calibration/runs.ipynb
        - api/calibration/journal.ipynb
        - api/calibration/archive.ipynb
        - api/calibration/emulator.ipynb
        - api/calibration/tempering.ipynb
        - api/calibration/checks.ipynb
        - api/calibration/figures.ipynb
        - api/calibration/result.ipynb
        - api/calibration/rounds.ipynb
        - api/calibration/gaussian.ipynb
        - api/calibration/calibrate.ipynb
    - part: "Grids"
      chapters:
        - api/grids/doubts.ipynb
        - api/grids/units.ipynb
        - api/grids/times.ipynb
        - api/grids/missing.ipynb
        - api/grids/habits.ipynb
        - api/grids/coordinates.ipynb
        - api/grids/interpolation.ipynb
        - api/grids/mappings.ipynb
        - api/grids/meshes.ipynb
        - api/grids/indexed.ipynb
        - api/grids/horizontal.ipynb
        - api/grids/planes.ipynb
        - api/grids/supergrid.ipynb
        - api/grids/levels.ipynb
        - api/grids/dimensions.ipynb
        - api/grids/formulas.ipynb
        - api/grids/layout.ipynb
        - api/grids/attributes.ipynb
        - api/grids/quantities.ipynb
        - api/grids/periods.ipynb
        - api/grids/stencils.ipynb
        - api/grids/vertical.ipynb
        - api/grids/blocks.ipynb
        - api/grids/statistics.ipynb
    - part: "Tables"
      chapters:
        - api/tables/asked.ipynb
        - api/tables/habits.ipynb
        - api/tables/text.ipynb
        - api/tables/flags.ipynb
        - api/tables/qualifiers.ipynb
        - api/tables/headers.ipynb
        - api/tables/measures.ipynb
        - api/tables/labels.ipynb
        - api/tables/dates.ipynb
        - api/tables/columns.ipynb
        - api/tables/checks.ipynb
        - api/tables/notes.ipynb
        - api/tables/unread.ipynb
        - api/tables/spans.ipynb
        - api/tables/statements.ipynb
        - api/tables/sheets.ipynb
        - api/tables/arrays.ipynb
        - api/tables/points.ipynb
        - api/tables/argo.ipynb
        - api/tables/ioda.ipynb
        - api/tables/dart.ipynb
        - api/tables/laws.ipynb
    - part: "Files"
      chapters:
        - api/io/results.ipynb
        - api/io/calibrations.ipynb
        - api/io/unreadable.ipynb
        - api/io/stores.ipynb
        - api/io/lazy.ipynb
        - api/io/packing.ipynb
        - api/io/descriptions.ipynb
        - api/io/rewriting.ipynb
        - api/io/copies.ipynb
        - api/io/readback.ipynb
        - api/io/writing.ipynb
        - api/io/netcdf.ipynb
        - api/io/history.ipynb
        - api/io/gridded.ipynb
        - api/io/members.ipynb
        - api/io/halos.ipynb
        - api/io/assembly.ipynb
        - api/io/priors.ipynb
        - api/io/tables.ipynb
        - api/io/matching.ipynb
        - api/io/flat.ipynb
        - api/io/selection.ipynb
        - api/io/conversions.ipynb
        - api/io/timing.ipynb
        - api/io/placing.ipynb
        - api/io/blunders.ipynb
        - api/io/own_settings.ipynb
        - api/io/request.ipynb
        - api/io/factors.ipynb
        - api/io/observation_set.ipynb
        - api/io/report.ipynb
    - part: "Tiles"
      chapters:
        - api/tiled/tile.ipynb
        - api/tiled/directions.ipynb
        - api/tiled/ranges.ipynb
        - api/tiled/pieces.ipynb
        - api/tiled/inflation.ipynb
        - api/tiled/visits.ipynb
        - api/tiled/workspace.ipynb
        - api/tiled/graph.ipynb
        - api/tiled/predictions.ipynb
        - api/tiled/probing.ipynb
        - api/tiled/following.ipynb
        - api/tiled/updates.ipynb
        - api/tiled/survey.ipynb
        - api/tiled/moments.ipynb
        - api/tiled/routes.ipynb
        - api/tiled/analyze.ipynb
        - api/tiled/memory.ipynb
        - api/tiled/files.ipynb
        - api/tiled/tuning.ipynb
    - part: "Lab"
      chapters:
        - api/lab/problems.ipynb
        - api/lab/presets.ipynb
        - api/lab/search.ipynb
        - api/lab/contests.ipynb
        - api/lab/fields.ipynb
        - api/lab/candidates.ipynb
        - api/lab/experiments.ipynb
        - api/lab/summaries.ipynb
        - api/lab/book.ipynb
        - api/lab/reference.ipynb
        - api/lab/data.ipynb
        - api/lab/studies.ipynb
        - api/lab/rivers.ipynb
        - api/lab/inverse.ipynb
        - api/lab/mcmc.ipynb
    - part: "Outside programs"
      chapters:
        - api/programs/guardian.ipynb
        - api/programs/placeholders.ipynb
        - api/programs/launch.ipynb
        - api/programs/attempts.ipynb
        - api/programs/restarts.ipynb
        - api/programs/blends.ipynb
        - api/programs/ensemble.ipynb
        - api/programs/vectors.ipynb
        - api/programs/shelf.ipynb
        - api/programs/program.ipynb
    - part: "Command"
      chapters:
        - api/cli/flags.ipynb
        - api/cli/inputs.ipynb
        - api/cli/limits.ipynb
        - api/cli/analyze.ipynb
        - api/cli/tune.ipynb
        - api/cli/inspect.ipynb
        - api/cli/maps.ipynb
        - api/cli/twin.ipynb
        - api/cli/runfile.ipynb
        - api/cli/schedule.ipynb
        - api/cli/feed.ipynb
        - api/cli/plan.ipynb
        - api/cli/run_folder.ipynb
        - api/cli/run_table.ipynb
        - api/cli/matching.ipynb
        - api/cli/cycle.ipynb
        - api/cli/trial.ipynb
        - api/cli/failures.ipynb
        - api/cli/main.ipynb
    - part: "Earlier releases"
      chapters:
        - api/compat.ipynb

execute:
  enabled: false

format:
  html:
    code-overflow: scroll
