"""What a formula says, before any data are seen.

formulaic expands the operators. It is given a placeholder for each factor, and so never a name.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache, partial, reduce
from itertools import pairwise
from operator import mul
from typing import TYPE_CHECKING, NamedTuple

from ladjax.errors import InputError, warn
from ladjax.fitting.data import columns_of
from ladjax.models.formula.expressions import BACKTICKED, NAME, STRING, Factor, name_within
from ladjax.models.formula.limits import MOST_COLUMNS
from ladjax.support.alignment import ROW_NAMES
from ladjax.support.checks import abbreviate, listing

if TYPE_CHECKING:
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import Term as ParsedTerm

# While a formula is expanded, it may hold terms that it goes on to subtract.
_MOST_TERMS, _MOST_PRODUCTS = 2 * MOST_COLUMNS, 100 * MOST_COLUMNS

_TOKEN = re.compile(rf"{STRING}|{BACKTICKED}|%in%|\*\*|{NAME}|\S")
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_OPERATORS = ("+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")", "[", "]", ".")

Term = tuple[Factor, ...]
ParsedTerms = Collection["ParsedTerm"]


class Statement(NamedTuple):
    """A formula's parts. Two responses are successes and failures.

    `dotted` are the columns that only a dot put in, and `row_names` those that it passed over.
    """

    responses: tuple[Factor, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    intercept: bool
    dotted: frozenset[Factor] = frozenset()
    row_names: tuple[str, ...] = ()

    def __str__(self) -> str:
        """It reads back as the same statement."""
        terms = list(map(term_text, self.terms))
        parts = terms if self.intercept else ["0", *terms]
        offsets = [f"offset({offset})" for offset in self.offsets]
        return f"{_left_side(self.responses)} ~ {' + '.join([*(parts or ['1']), *offsets])}"

    @property
    def factors(self) -> list[Factor]:
        inner = (factor for term in self.terms for factor in term)
        return list(dict.fromkeys([*self.responses, *inner, *self.offsets]))


def parse(formula: object, columns: Iterable[object] | None = None) -> Statement:
    """`columns` are a table or its names, which a dot on the right stands for."""
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(
            f'A formula is text such as "y ~ age + C(site)", not {abbreviate(formula)}.'
        )
    try:
        return _statement(formula, columns)
    except InputError as error:
        shown = formula if len(formula) <= 200 else f"{formula[:200]}..."
        raise InputError(f"In the formula {shown!r}: {error}") from None


def term_text(term: Term) -> str:
    return ":".join(map(_as_operand, term))


def _statement(formula: str, columns: Iterable[object] | None) -> Statement:
    tokens = list(_tokens(formula))
    if tokens.count("~") != 1 or tokens[0] == "~" or tokens[0] == ".":
        raise InputError("it needs a response, and then one ~.")
    left, right = tokens[: tokens.index("~")], tokens[tokens.index("~") + 1 :]
    _require_algebra(right)
    responses, pieces = _responses(left), [_factor(token) or token for token in right]
    written = [piece for piece in pieces if isinstance(piece, Factor)]
    names, others, row_names = list[str](), list[Factor](), list[str]()
    if "." in right:
        if columns is None:
            raise InputError("the dot needs the table's names. Give columns.")
        names = list(columns_of(columns) or map(str, columns))
        used = {name for response in responses for name in response.columns_among(names).values()}
        row_names = [name for name in names if name not in used and ROW_NAMES.fullmatch(name)]
        others = [Factor(name, True) for name in names if name not in used.union(row_names)]
    terms = _expanded(pieces, others)

    kept, mentions = {factor for term in terms for factor in term}, Counter(written)
    if absent := [
        factor
        for factor in written
        if mentions[factor] == 1 and factor not in kept
        if not factor.is_name or not (factor.text in names or ROW_NAMES.fullmatch(factor.text))
    ]:
        warn(
            f"{formula!r} removes {listing(map(str, absent))}, which it does not have. Check the "
            "spelling, or for a difference write I(a - b)."
        )
    offsets = [term for term in terms if any(factor.arguments_of("offset") for factor in term)]
    if any(len(term) != 1 or len(term[0].arguments_of("offset")) != 1 for term in offsets):
        raise InputError(
            "an offset takes one argument, and is no part of an interaction. Write any arithmetic "
            "inside it, as in offset(a * b)."
        )
    if repeated := [response for response in responses if (response,) in terms]:
        raise InputError(f"the response {repeated[0]} is also a predictor. Remove it on the right.")
    return Statement(
        responses,
        tuple(term for term in terms if term and term not in offsets),
        tuple(whole.arguments_of("offset")[0] for (whole,) in offsets),
        () in terms,
        frozenset(others).difference(written),
        tuple(name for name in row_names if Factor(name, True) not in written),
    )


def _tokens(text: str) -> Iterator[str]:
    """Names, numbers and operators. A call, or anything in braces, is one token."""
    parts, position = list(_TOKEN.finditer(text)), 0
    while position < len(parts):
        first, depth = parts[position], 0
        is_operand = first[0] == "{" or _is_name(first[0])
        for last in range(position, len(parts) if is_operand else position + 1):
            depth += (parts[last][0] in "([{") - (parts[last][0] in ")]}") if is_operand else 0
            following = parts[last + 1][0] if last + 1 < len(parts) else ""
            is_method = following[:1] == "." and parts[last][0][-1] in ")]`"
            if not depth and following not in ("(", "[") and not is_method:
                break
        if depth:
            raise InputError(f"the bracket in {text[first.start() :]} is not closed.")
        yield text[first.start() : parts[last].end()]
        position = last + 1


def _is_name(token: str) -> bool:
    is_plain = re.fullmatch(NAME, token) and token != "." and not _NUMBER.fullmatch(token)
    return bool(is_plain or re.fullmatch(BACKTICKED, token))


def _factor(token: str) -> Factor | None:
    """None for a number or an operator."""
    if _is_name(token):
        return Factor(name_within(token) if token[0] == "`" else token, True)
    if token[0] == "{" and token[-1] == "}":
        return Factor.of(token[1:-1])
    if not _is_name(_TOKEN.findall(token)[0]):
        return None
    # Q("a b") is a name, but its columns are called as it is written.
    factor = Factor.of(token)
    return Factor(f"Q({factor.text!r})", False) if factor.is_name else factor


def _responses(tokens: list[str]) -> tuple[Factor, ...]:
    """As in R, the left side is arithmetic. As in statsmodels, a + b is two responses."""
    operands = [factor for token in tokens[::2] if (factor := _factor(token))]
    if 2 * len(operands) - 1 != len(tokens) or set(tokens[1::2]) - {"+"}:
        operands = [Factor.of(re.sub(r"(?<=[<>=!/]) (?=[=/])", "", " ".join(tokens)))]
    return tuple(part for whole in operands for part in whole.arguments_of("cbind") or [whole])


@cache
def _left_side(responses: tuple[Factor, ...]) -> str:
    plain = " + ".join(map(str, responses))
    if _responses(list(_tokens(plain))) == responses:
        return plain
    return f"{{{plain}}}" if len(responses) == 1 else f"cbind({', '.join(map(str, responses))})"


@cache
def _as_operand(factor: Factor) -> str:
    return str(factor) if list(_tokens(str(factor))) == [str(factor)] else f"{{{factor}}}"


def _require_algebra(tokens: list[str]) -> None:
    """Refuse what the operators of a formula would not take, or would take for something else."""
    if "|" in tokens:
        raise InputError(
            "random effects, as in (1 | site), and other parts after a | cannot be fitted. For "
            "clusters of rows, leave that part out and give groups when you compare the models. "
            "For a fixed effect of each cluster, write C(site)."
        )
    if "$" in tokens or ":" in (b for a, b in pairwise(tokens) if a == ":"):
        raise InputError("write a column or a function alone, without table$ or package::.")
    depth = 0
    for before, token in pairwise(["~", *tokens]):
        depth += (token == "(") - (token == ")")
        if re.fullmatch(STRING, token):
            raise InputError(f"{token} is a string. Put a column's odd name in backticks.")
        if before in ("^", "**"):
            is_algebra = token.isdecimal() and int(token) > 0
        elif depth and (token == "0" or (before, token) == ("-", "1")):
            raise InputError(
                "the intercept can be removed only outside parentheses. Put arithmetic inside I(), "
                "as in I(x - 1)."
            )
        else:
            is_algebra = token in ("0", "1", *_OPERATORS) or _factor(token) is not None
        if not is_algebra:
            shown = before + token if before in ("^", "**") else token
            raise InputError(
                f"{shown} has no meaning between terms. Put arithmetic and comparisons inside I(), "
                "as in I(2 * x), and a column's odd name in backticks."
            )


def _expanded(pieces: list[Factor | str], dotted: list[Factor]) -> list[Term]:
    """In order of degree. The intercept is the term with no factors."""
    from formulaic.errors import FormulaicError

    factors = dict.fromkeys(piece for piece in [*pieces, *dotted] if isinstance(piece, Factor))
    placeholders = {factor: f"_term{number}_" for number, factor in enumerate(factors)}
    meanings = {placeholder: factor for factor, placeholder in placeholders.items()}
    text = " ".join(piece if isinstance(piece, str) else placeholders[piece] for piece in pieces)
    available = {"__formulaic_variables_available__": [placeholders[factor] for factor in dotted]}
    try:
        terms = _parser().get_terms(f"y ~ {text}", context=available).rhs
    except (FormulaicError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        reason = re.sub(r"_term\d+_", lambda placeholder: str(meanings[placeholder[0]]), reason)
        if "Missing operator" in reason:
            reason += ". Put a name that has spaces in backticks"
        raise InputError(f"{reason}.") from None
    if any(len(term.factors) > max(term.degree, 1) for term in terms):
        raise InputError("1 is part of an interaction. Put arithmetic inside I(), as in I(1 / x).")
    return [
        tuple(meanings[factor.expr] for factor in term.factors if factor.expr != "1")
        for term in sorted(terms, key=lambda term: term.degree)
    ]


@cache
def _parser() -> "DefaultFormulaParser":
    """formulaic's, with products that check their size and do not let a power vanish."""
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import Operator

    parser = DefaultFormulaParser()
    table = parser.operator_resolver.operator_table
    products = {symbol: partial(_product, table[symbol][0].to_terms) for symbol in "*:/"}
    products["in"] = partial(_within, products[":"])
    for symbol, to_terms in (
        products | dict.fromkeys(("^", "**"), partial(_power, products[":"]))
    ).items():
        (own,) = table[symbol]
        # In R, %in% binds more tightly than * and /, and less so than a colon.
        precedence = own.precedence + (symbol == "in")
        order = {"precedence": precedence, "associativity": own.associativity}
        table[symbol] = [Operator(symbol, arity=2, to_terms=to_terms, **order)]
    return parser


def _product(
    multiply: Callable[..., ParsedTerms], left: ParsedTerms, right: ParsedTerms
) -> ParsedTerms:
    # The factors that a dot stands for have no token.
    if (
        len(left) == 1
        and left == right
        and all(f.token for t in (*left, *right) for f in t.factors)
    ):
        (term,) = left
        raise InputError(
            f"a power of a term, or its product with itself, is just that term. For the square of "
            f"a number, write I({term}**2) or poly({term}, 2)"
        )
    if len(left) * len(right) > _MOST_PRODUCTS or len(terms := multiply(left, right)) > _MOST_TERMS:
        raise InputError(
            f"it has more than {MOST_COLUMNS:,} terms, which is the limit. Leave out the highest "
            "interactions, as (a + b + c)**2 does"
        )
    return terms


def _within(
    interact: Callable[..., ParsedTerms], nested: ParsedTerms, parents: ParsedTerms
) -> ParsedTerms:
    """As in R, b %in% a is only a:b. formulaic would add a, which was not written."""
    return interact(type(parents)([reduce(mul, parents)]), nested)  # type: ignore[call-arg]


def _power(
    interact: Callable[..., ParsedTerms], base: ParsedTerms, exponent: ParsedTerms
) -> ParsedTerms:
    terms = base
    for _ in range(min(int(str(next(iter(exponent)))) - 1, len(base))):
        terms = interact(terms, base)
    return terms
