"""Ensemble data assimilation by Variational Fokker-Planck particle flows.

The public interface is the names listed here. The modules behind them are internal.
"""

__version__ = "0.3.0"

from vfp_nb import _compat
from vfp_nb.baselines.kalman import ETKF, LETKF, EnKF, ShrEnSRF
from vfp_nb.baselines.particle import ETPF, SIR
from vfp_nb.baselines.variational import FourDVar
from vfp_nb.calibration.calibrate import calibrate
from vfp_nb.calibration.result import Calibration
from vfp_nb.core.checks import check_adjoint, check_score
from vfp_nb.covariance.localization import Localization
from vfp_nb.covariance.operators import Covariance
from vfp_nb.covariance.shrinkage import Shrinkage
from vfp_nb.cycling import plot
from vfp_nb.cycling.assimilation import Cycle, CycleError, assimilate
from vfp_nb.cycling.noise import NoisyModel
from vfp_nb.cycling.run import Run
from vfp_nb.cycling.scores import Innovations, brier, coverage, crps, innovations, klrh, pit, rank_histogram, rmse, spread
from vfp_nb.cycling.withholding import Tuning, tune
from vfp_nb.flow.densities import Cauchy, Gaussian, Huber, Laplace
from vfp_nb.flow.diffusion import Diffusion, StateDiffusion
from vfp_nb.flow.drift import Cloud, Density, Metric, Noise, NoiseSource, Regularizer
from vfp_nb.flow.integrators import REM, Adam, EulerMaruyama, Integrator
from vfp_nb.flow.kernels import Kernel, Mixture
from vfp_nb.flow.loop import MeanChange, Mixed, Settled, StoppingRule
from vfp_nb.flow.metrics import CurrentCovariance, GaussNewton, Identity, Langevin, Renyi, TaperedCovariance
from vfp_nb.flow.metropolis import Metropolis
from vfp_nb.flow.regularization import Coulomb
from vfp_nb.flow.stein import ComponentStein, Stein
from vfp_nb.io.report import Report
from vfp_nb.tiled.analyze import analyze_dataset
from vfp_nb.io.gridded import Gridded
from vfp_nb.grids.meshes import interpolation
from vfp_nb.io.results import load, save
from vfp_nb.io.tables import read_observations
from vfp_nb.tiled.tuning import tune_dataset
from vfp_nb.lab.problems import Problem
from vfp_nb.lab.sweep import Trial, sweep
from vfp_nb.lab.twin import Twin, twin
from vfp_nb.methods.gaussian import GaussianVFP
from vfp_nb.methods.labels import method
from vfp_nb.methods.mixture import MixtureVFP
from vfp_nb.methods.sampling import sample
from vfp_nb.methods.vfp import VFP
from vfp_nb.methods.weak import WeakVFP
from vfp_nb.models.lorenz import Lorenz63, Lorenz96
from vfp_nb.models.ocean import QuasiGeostrophic
from vfp_nb.models.runge_kutta import RungeKutta
from vfp_nb.observing.censored import Censored
from vfp_nb.observing.counts import NegativeBinomialError, PoissonError
from vfp_nb.observing.errors import CauchyError, GaussianError, HuberError, LaplaceError, Likelihood, StudentError
from vfp_nb.observing.lognormal import LogNormalError
from vfp_nb.observing.observations import Observation
from vfp_nb.observing.skewed import SkewedError
from vfp_nb.programs.program import Program
from vfp_nb.update.analysis import Analysis, ConvergenceWarning, quietly
from vfp_nb.update.inflation import AdaptiveInflation

__all__ = [
    "ETKF", "LETKF", "EnKF", "ShrEnSRF",
    "ETPF", "SIR",
    "FourDVar",
    "calibrate", "Calibration",
    "Analysis", "ConvergenceWarning", "quietly",
    "check_adjoint", "check_score",
    "Covariance",
    "CauchyError", "GaussianError", "HuberError", "LaplaceError", "Likelihood", "StudentError",
    "Censored", "LogNormalError", "NegativeBinomialError", "PoissonError", "SkewedError",
    "AdaptiveInflation",
    "Localization",
    "Observation",
    "Shrinkage",
    "Cauchy", "Gaussian", "Huber", "Laplace",
    "Diffusion", "StateDiffusion",
    "Cloud", "Density", "Metric", "Noise", "NoiseSource", "Regularizer",
    "REM", "Adam", "EulerMaruyama", "Integrator",
    "Kernel", "Mixture",
    "MeanChange", "Mixed", "Settled", "StoppingRule",
    "CurrentCovariance", "GaussNewton", "Identity", "Langevin", "Renyi", "TaperedCovariance",
    "Metropolis",
    "Coulomb",
    "ComponentStein", "Stein",
    "Report", "analyze_dataset", "tune_dataset", "Gridded", "interpolation", "load", "save", "read_observations",
    "plot", "Trial", "sweep",
    "Cycle", "CycleError", "assimilate", "NoisyModel", "Program",
    "method",
    "Problem",
    "Run", "Tuning", "tune",
    "Innovations", "brier", "coverage", "crps", "innovations", "klrh", "pit", "rank_histogram", "rmse", "spread",
    "Twin", "twin",
    "GaussianVFP", "MixtureVFP",
    "sample",
    "VFP",
    "WeakVFP",
    "Lorenz63", "Lorenz96",
    "QuasiGeostrophic",
    "RungeKutta",
]

_compat.install()
