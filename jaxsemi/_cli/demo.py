"""The demonstration."""

from concurrent.futures import ThreadPoolExecutor

import click

import jaxsemi as js

FORMULA = "inlf ~ exper + educ + age + kidslt6 + nwifeinc"


def run_demo() -> None:
    js.enable_cache()
    mroz, klein_spady, probit = js.datasets.load("mroz"), js.klein_spady, js.probit
    click.echo(
        f"Labour force participation of {len(mroz)} married women in 1975 (Mroz, 1987)\n{FORMULA}\n"
    )
    with ThreadPoolExecutor() as pool:  # the two fits compile side by side
        baseline = pool.submit(probit, FORMULA, mroz)
        fits = [klein_spady(FORMULA, mroz), baseline.result()]
    click.echo(f"{fits[0].summary()}\n\n{js.compare(fits)}\n\n{fits[1].specification_test()}")
