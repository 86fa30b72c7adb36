"""Adapters that turn a plain function or an external program into a simulator."""

from botorch_qrbdo._running.simulators.external import ExternalSimulator
from botorch_qrbdo._running.simulators.function import FunctionSimulator

__all__ = ["ExternalSimulator", "FunctionSimulator"]
