"""The exceptions that reach a caller."""


class InputError(ValueError):
    """An argument, file or stream is unusable. The message names the cause and the cure."""


class BlockError(RuntimeError):
    """A block failed and stopped its flowgraph. `__cause__` holds what it raised."""

    def __init__(self, block: str, cause: BaseException) -> None:
        super().__init__(f"{block} failed: {cause}")
        self.block = block
        self.__cause__ = cause
