"""Adapters that turn a plain function or an external program into a simulator."""

from botorch_qrbdo.simulators._external import ExternalSimulator
from botorch_qrbdo.simulators._function import FunctionSimulator

__all__ = ["ExternalSimulator", "FunctionSimulator"]
