"""The help of `jaxsemi fit`, which shows for each estimator only the options that it takes."""

import click

from jaxsemi._cli.flags import flag
from jaxsemi._estimators import ESTIMATORS, Entry

BY_COMMAND = {name.replace("_", "-"): entry for name, entry in ESTIMATORS.items()}
_NOT_FOR_ALL = {name for entry in ESTIMATORS.values() for name in entry.options.split()}
_NAMED = "jaxsemi.estimator"


class FitCommand(click.Command):
    """One command parses every estimator's options, so that they may come in any order."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # click answers --help before it reads the arguments.
        ctx.meta[_NAMED] = self.make_parser(ctx).parse_args(list(args))[0].get("estimator")
        return super().parse_args(ctx, args)

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        name = str(ctx.meta.get(_NAMED))
        entry = BY_COMMAND.get(name)
        if entry is None:
            self.format_usage(ctx, formatter)
            self.format_help_text(ctx, formatter)
            _list_estimators(formatter)
        else:
            formatter.write_usage(ctx.command_path, f"{name} FORMULA FILE [OPTIONS]")
            formatter.write(f"\n  {entry.summary}\n  FORMULA is evaluated as Python.\n")
            formatter.write(f"\nExample:\n  jaxsemi fit {name} {entry.example}\n")
            self._describe(ctx, formatter, f"Options of {name}", entry.options.split(), entry)
        options = [str(p.name) for p in self.get_params(ctx) if isinstance(p, click.Option)]
        shared = [option for option in options if option not in _NOT_FOR_ALL]
        self._describe(ctx, formatter, "Options of every estimator", shared, entry)

    def _describe(
        self,
        ctx: click.Context,
        formatter: click.HelpFormatter,
        title: str,
        names: list[str],
        entry: Entry | None,
    ) -> None:
        records = {p.name: p.get_help_record(ctx) for p in self.get_params(ctx)}
        meanings = entry.meanings if entry else {}
        rows = [(row[0], meanings.get(name, row[1])) for name in names if (row := records[name])]
        with formatter.section(title):
            formatter.write_dl(rows)


def _list_estimators(formatter: click.HelpFormatter) -> None:
    with formatter.section("Estimators, each with its own options"):
        for name, entry in BY_COMMAND.items():
            formatter.write_text(f"{name}: {entry.summary}")
            lines = [""]
            for option in map(flag, entry.options.split()):  # click would break at the hyphens
                if len(lines[-1]) + len(option) + 6 > formatter.width:
                    lines.append("")
                lines[-1] += f" {option}"
            formatter.write("".join(f"     {line}\n" for line in lines))
