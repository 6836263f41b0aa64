"""Finds the blocks that a request to change settings is for, and reads their settings back."""

import difflib
from collections.abc import Iterable
from typing import Any

from capastream.errors import InputError
from capastream.runtime.block import Block, Source
from capastream.runtime.driver import settings_class
from capastream.runtime.tags import as_json_value
from capastream.settings import Declaration, declarations

Changes = dict[Block, dict[str, Any]]


def declared(block: Block) -> dict[str, Declaration]:
    return declarations(settings_class(type(block)))


def undeclared(block: Block) -> list[str]:
    """The settings that only the block's own `adjust` knows."""
    return [name for name in block.adjustable if name not in declared(block)]


def live_names(block: Block) -> list[str]:
    return [name for name, each in declared(block).items() if each.live] + undeclared(block)


def shown(value: Any) -> Any:
    """A setting's value as JSON has it, or else as text."""
    try:
        return as_json_value(value)
    except (TypeError, ValueError):
        return repr(value)


def explained(block: Block, values: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For the control socket: each setting's value, with its help."""
    every = declared(block) | dict.fromkeys(undeclared(block), Declaration(live=True))
    return {
        name: {
            "value": shown(values.get(name)),
            "allowed": each.allowed,
            "live": each.live,
            "help": each.help,
        }
        for name, each in every.items()
    }


def named(name: str, blocks: dict[Block, str]) -> Block:
    for block in blocks:
        if blocks[block] == name:
            return block
    raise InputError(f"there is no block {name!r:.60}, only {', '.join(blocks.values())}")


def distribute(request: dict[str, Any], blocks: dict[Block, str]) -> Changes:
    """Each block's part of `request`, in the order to apply them.

    A source may be refused by its hardware, and a block's own `adjust` cannot be asked in advance.
    Those go first, so that their refusal leaves the others unchanged.
    """
    if not request:
        raise _unknown("nothing", blocks)
    changes: Changes = {block: {} for block in blocks}
    for key, value in request.items():
        block_name, _, name = key.rpartition(".")
        among = {named(block_name, blocks): block_name} if block_name else blocks
        for block in _owners(name, among):
            if name in changes[block]:
                raise InputError(f"{blocks[block]}.{name} is given twice")
            changes[block][name] = value

    def can_refuse_late(block: Block) -> bool:
        return isinstance(block, Source) or not changes[block].keys().isdisjoint(undeclared(block))

    affected = sorted(filter(changes.get, blocks), key=can_refuse_late, reverse=True)
    return {block: changes[block] for block in affected}


def _owners(name: str, blocks: dict[Block, str]) -> list[Block]:
    owners = [block for block in blocks if name in live_names(block)]
    listing = [block for block in owners if name in block.adjustable]
    # A request for a block's own `adjust` must not begin to reach settings that were added later.
    if any(name in undeclared(block) for block in listing):
        return listing
    if not owners:
        raise _unknown(name, blocks)
    if len(owners) > 1 and owners != listing:
        choices = " or ".join(f"{blocks[block]}.{name}" for block in owners)
        raise InputError(f"several blocks have a setting {name}; ask for {choices}")
    return owners


def _unknown(name: str, blocks: Iterable[Block]) -> InputError:
    if any(name in declared(block) for block in blocks):
        return InputError(f"cannot change {name}; it is set only in the block's constructor")
    known = sorted({each for block in blocks for each in live_names(block)})
    if close := difflib.get_close_matches(name[:100], known, n=1, cutoff=0.7):
        return InputError(f"cannot change {name}; did you mean {close[0]}?")
    cure = f"choose from {', '.join(known)}" if known else "there is no live setting"
    return InputError(f"cannot change {name}; {cure}")
