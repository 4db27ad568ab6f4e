project:
  type: book
  output-dir: _book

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
    - part: "Results"
      chapters:
        - 28_experiments.ipynb
        - reference/tuning.ipynb
        - reference/chaos.ipynb
        - reference/lorenz63.ipynb
        - reference/lorenz96.ipynb
        - reference/ocean.ipynb
        - reference/speed.ipynb
    - part: "Real data"
      chapters:
        - data/nile.ipynb
        - data/sst.ipynb
        - data/lynx_hare.ipynb
    - part: "How to"
      chapters:
        - guide/own_model.ipynb
        - guide/files.ipynb
        - guide/external.ipynb
        - guide/choosing.ipynb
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
        - reference/departures.ipynb
        - reference/sources.ipynb
  appendices:
    - part: "Inside: core"
      chapters:
        - api/core/validation.ipynb
        - api/core/model.ipynb
        - api/core/runtime.ipynb
        - api/core/lanes.ipynb
        - api/core/resources.ipynb
        - api/core/progress.ipynb
        - api/core/files.ipynb
        - api/aliases.ipynb
    - part: "Inside: covariances and models"
      chapters:
        - api/covariance/tiles.ipynb
        - api/covariance/regions.ipynb
        - api/covariance/chain.ipynb
        - api/models/runge_kutta.ipynb
        - api/models/lorenz.ipynb
        - api/models/ocean.ipynb
    - part: "Inside: observing"
      chapters:
        - api/observing/operators.ipynb
        - api/observing/quadrature.ipynb
        - api/observing/sequence.ipynb
    - part: "Inside: update"
      chapters:
        - api/update/analysis.ipynb
        - api/update/steps.ipynb
        - api/update/method.ipynb
        - api/update/lanczos.ipynb
        - api/update/shared.ipynb
        - api/update/blend.ipynb
    - part: "Inside: flow"
      chapters:
        - api/flow/control.ipynb
        - api/flow/loop.ipynb
        - api/flow/metropolis.ipynb
    - part: "Inside: baselines"
      chapters:
        - api/baselines/kalman.ipynb
        - api/baselines/particle.ipynb
        - api/baselines/variational.ipynb
    - part: "Inside: cycling"
      chapters:
        - api/cycling/forecasts.ipynb
        - api/cycling/schemes.ipynb
        - api/cycling/run.ipynb
        - api/cycling/fingerprint.ipynb
        - api/cycling/checkpoint.ipynb
        - api/cycling/style.ipynb
    - part: "Inside: methods"
      chapters:
        - api/methods/posterior.ipynb
        - api/methods/parts.ipynb
        - api/methods/components.ipynb
        - api/methods/sampling.ipynb
        - api/methods/labels.ipynb
    - part: "Inside: files"
      chapters:
        - api/grids/doubts.ipynb
        - api/grids/units.ipynb
        - api/grids/times.ipynb
        - api/grids/missing.ipynb
        - api/grids/coordinates.ipynb
        - api/grids/interpolation.ipynb
        - api/grids/meshes.ipynb
        - api/grids/levels.ipynb
        - api/grids/layout.ipynb
        - api/grids/stencils.ipynb
        - api/grids/ruler.ipynb
        - api/tables/text.ipynb
        - api/tables/headers.ipynb
        - api/tables/columns.ipynb
        - api/tables/sheets.ipynb
        - api/tables/points.ipynb
        - api/tables/dart.ipynb
        - api/io/results.ipynb
        - api/io/stores.ipynb
        - api/io/packing.ipynb
        - api/io/netcdf.ipynb
        - api/io/gridded.ipynb
        - api/io/tables.ipynb
        - api/io/matching.ipynb
        - api/io/analyze.ipynb
    - part: "Inside: lab"
      chapters:
        - api/lab/problems.ipynb
        - api/lab/presets.ipynb
        - api/lab/search.ipynb
        - api/lab/candidates.ipynb
        - api/lab/experiments.ipynb
        - api/lab/summaries.ipynb
        - api/lab/book.ipynb
    - part: "Inside: command"
      chapters:
        - api/cli/flags.ipynb
        - api/cli/inputs.ipynb
        - api/cli/analyze.ipynb
        - api/cli/inspect.ipynb
        - api/cli/maps.ipynb
        - api/cli/twin.ipynb
        - api/cli/main.ipynb

execute:
  enabled: false

format:
  html:
    theme: cosmo
    code-overflow: scroll
