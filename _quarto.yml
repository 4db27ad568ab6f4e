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
        - guide/notation.ipynb
        - core/ensemble.ipynb
        - core/errors.ipynb
        - core/observations.ipynb
        - lab/scores.ipynb
    - part: "The method"
      chapters:
        - flow/drift.ipynb
        - flow/densities.ipynb
        - flow/kernels.ipynb
        - core/covariance.ipynb
        - flow/metrics.ipynb
        - flow/stein.ipynb
        - flow/diffusion.ipynb
        - flow/regularization.ipynb
        - flow/integrators.ipynb
        - flow/metropolis.ipynb
        - flow/loop.ipynb
        - methods/posterior.ipynb
        - methods/vfp.ipynb
        - methods/gaussian.ipynb
        - methods/sampling.ipynb
        - methods/shapes.ipynb
    - part: "High dimensions"
      chapters:
        - core/localization.ipynb
        - core/schur.ipynb
        - core/transform.ipynb
        - core/shrinkage.ipynb
        - core/inflation.ipynb
    - part: "Smoothing"
      chapters:
        - methods/smoothing.ipynb
        - methods/weak.ipynb
    - part: "Experiments"
      chapters:
        - lab/twin.ipynb
        - models/lorenz.ipynb
        - models/ocean.ipynb
        - experiments/tuning.ipynb
        - experiments/lorenz63.ipynb
        - experiments/lorenz96.ipynb
        - experiments/ocean.ipynb
        - experiments/speed.ipynb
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
        - guide/trouble.ipynb
        - guide/large.ipynb
        - lab/cycling.ipynb
        - core/bounds.ipynb
        - core/checks.ipynb
        - lab/plot.ipynb
        - lab/sweep.ipynb
    - part: "Reference"
      chapters:
        - lab/labels.ipynb
        - reference/api.ipynb
        - reference/commands.ipynb
        - reference/departures.ipynb
        - reference/sources.ipynb
    - part: "Appendices: numerics"
      chapters:
        - baselines/kalman.ipynb
        - baselines/particle.ipynb
        - baselines/variational.ipynb
        - models/runge_kutta.ipynb
        - core/quadrature.ipynb
        - core/chain.ipynb
        - core/window.ipynb
        - core/regions.ipynb
        - core/analysis.ipynb
        - core/runtime.ipynb
    - part: "Appendices: runs and files"
      chapters:
        - lab/run.ipynb
        - lab/checkpoint.ipynb
        - lab/problems.ipynb
        - lab/presets.ipynb
        - lab/search.ipynb
        - lab/experiments.ipynb
        - lab/summaries.ipynb
        - lab/style.ipynb
        - io/results.ipynb
        - io/netcdf.ipynb
        - io/gridded.ipynb
        - io/interpolation.ipynb
        - io/text.ipynb
        - io/tables.ipynb
        - io/analyze.ipynb
        - cli/analyze.ipynb
        - cli/main.ipynb

execute:
  enabled: false

format:
  html:
    theme: cosmo
    code-overflow: scroll
