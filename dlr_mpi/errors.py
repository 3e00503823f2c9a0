"""The three ways in which a call can end early."""


class InputError(ValueError):
    """A setting, a model or a file is wrong. Nothing was stepped, and no file was changed."""


class RunError(RuntimeError):
    """A run failed. Every process raises it, with the same message."""


class Stopped(SystemExit):
    """A run stopped early and can be resumed. Left uncaught, it ends the program with status 75."""

    def __init__(self, message: str = "stopped early") -> None:
        super().__init__(75)
        self.message = message

    def __str__(self) -> str:
        return self.message
