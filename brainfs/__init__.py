"""Mount an AI agent's memory as a folder. The command line is the only public interface."""

__version__ = "0.4.0"
