"""Reads from a function's bytecode which variables it may use and assign."""

import dis
import functools
import itertools
import operator
import re
from types import CodeType
from typing import NamedTuple

# Through these, code can reach a variable that it does not name.
_INDIRECT = {"eval", "exec", "globals", "setattr", "delattr"}


class CodeNames(NamedTuple):
    global_variables: set[str]
    attributes: set[str]
    imported: set[str]
    assigned: set[str]  # the global and nonlocal variables, and the attributes of objects other than `self`
    may_write_elsewhere: bool  # to variables or objects that these names do not show


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> CodeNames:
    """The names in this code, and in the functions that are defined inside it."""
    texts = [text for text in code.co_consts if isinstance(text, str)]
    may_write_elsewhere = not _INDIRECT.isdisjoint(code.co_names)
    words = set(re.findall(r"\w+", " ".join(texts))) if may_write_elsewhere else set()
    variables, attributes, assigned = set(words), {*code.co_names, *filter(str.isidentifier, texts)}, set(words)
    instructions = [own for own in dis.get_instructions(code) if own.opname != "EXTENDED_ARG"]
    imported = {own.argval for own in instructions if own.opname == "IMPORT_NAME"}
    for previous, instruction in itertools.pairwise(instructions):
        action, _, scope = instruction.opname.partition("_")
        if scope in ("GLOBAL", "NAME") and action != "IMPORT":
            variables.add(instruction.argval)
        if action not in ("STORE", "DELETE"):
            continue
        # From Python 3.13, one instruction can load two variables.
        owner = previous.argval[-1] if isinstance(previous.argval, tuple) and previous.argval else previous.argval
        if scope == "GLOBAL" or (scope == "DEREF" and instruction.argval in code.co_freevars):
            assigned.add(instruction.argval)
        elif scope == "ATTR" and owner != "self":
            assigned |= {instruction.argval, str(owner)}
            may_write_elsewhere |= previous.opname != "SWAP"  # A swap is part of `+=`, which makes no new attribute.
    own_names = CodeNames(variables, attributes, imported, assigned, may_write_elsewhere or bool(imported))
    inner_names = [names_in(own) for own in code.co_consts if isinstance(own, CodeType)]
    return CodeNames(*(functools.reduce(operator.or_, parts) for parts in zip(own_names, *inner_names, strict=True)))
