"""Figures of merit, the HTML report and TensorBoard events of a reconstruction."""

from torchrecon.report.reconstruction import reconstruction_report
from torchrecon.report.summary import summarize
from torchrecon.report.tensorboard import TensorBoard

__all__ = ["TensorBoard", "reconstruction_report", "summarize"]
