"""A contract for import-linter, whose own ones do not see a circle that passes through a package's `__init__`."""

from importlinter import Contract, ContractCheck, output


class NoImportOfAncestor(Contract):
    """A module takes no name from the `__init__` of a package that holds it."""

    def check(self, graph, verbose):
        upward = [
            f"{module} imports {imported}"
            for module in sorted(graph.modules)
            for imported in graph.find_modules_directly_imported_by(module)
            if module.startswith(f"{imported}.")
        ]
        return ContractCheck(kept=not upward, metadata={"upward": upward})

    def render_broken_contract(self, check):
        for line in check.metadata["upward"]:
            output.print_error(f"{line}. Import from the module that defines the name.")
