"""How the processes of a job reach each other, and which agents each of them holds."""

from dlearn.transport.interface import Alone, Transport
from dlearn.transport.torch_group import Processes, transport_of

__all__ = ["Alone", "Processes", "Transport", "transport_of"]
