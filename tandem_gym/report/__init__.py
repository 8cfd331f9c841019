"""Tables and figures for papers and notebooks, and the HTML report."""

from tandem_gym.report.alpha_figures import plot_threshold, plot_throughput
from tandem_gym.report.comparison import beside_published
from tandem_gym.report.figure_files import write_figures
from tandem_gym.report.figures import plot_leaderboard, plot_learning_curves, plot_regret
from tandem_gym.report.front_figure import plot_front
from tandem_gym.report.generalisation import plot_generalisation
from tandem_gym.report.latex import latex_table, write_latex
from tandem_gym.report.page import write_report
from tandem_gym.report.panel import save_figure
from tandem_gym.report.policy_figure import plot_policy
from tandem_gym.report.selection import select_agents

__all__ = [
    "beside_published",
    "latex_table",
    "plot_front",
    "plot_generalisation",
    "plot_leaderboard",
    "plot_learning_curves",
    "plot_policy",
    "plot_regret",
    "plot_threshold",
    "plot_throughput",
    "save_figure",
    "select_agents",
    "write_figures",
    "write_latex",
    "write_report",
]
