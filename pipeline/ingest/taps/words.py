"""What a row is, by the words in its `tap_type` and its `outcome`."""

import re
from collections.abc import Mapping

import polars as pl

from pipeline.foundation.tables.cells import NO_VALUE
from pipeline.foundation.tables.columns import plain
from pipeline.foundation.tables.grid import Grid
from pipeline.foundation.tables.times import shape_of
from pipeline.ingest.taps.headers import OFF, ON
from pipeline.workspace.settings import Words

# These tell a tap-in from a tap-out wherever they stand. Words such as `in` and `off` could be about anything.
BOARDS = """board boarding boarded tapin tapon checkin touchin touchon entry enter entrance transferentrance
    subida entrada ascenso abordaje embarque montée entrée einstieg salita ingresso instap inchecken wejście
    påstigning biniş вход 上车 上車 乗車 승차"""
ALIGHTS = """alight alighting alighted tapout tapoff checkout touchout touchoff exit transferexit
    bajada salida descenso desembarque saída descida descente sortie ausstieg discesa uscita uitstap uitchecken wyjście
    avstigning iniş выход 下车 下車 降車 하차"""
FARES = """single transfer xfer interchange ride trip journey fare validation usage pass daypass cash
    adult child youth student senior concession transbordo trasbordo viaje validación integração viagem validação
    correspondance umstieg fahrt overstap 换乘 消费 환승"""
NO_TAPS = """topup autotopup reload load autoload recharge addvalue purchase sale refund balance balancecheck
    balanceenquiry balanceinquiry enquiry inquiry inspection adjustment activation renewal heartbeat ping gps test
    login logout logon logoff signon signoff add new capture extend combine activate adjust other
    recarga carga compra venta venda consulta rechargement achat vente aufladung kauf ricarica opwaarderen 充值 충전"""
VOIDS = "void cancel cancellation reversal undo anulación cancelación cancelamento estorno annulation storno 撤销"
VOIDED = "voided cancelled canceled reversed anulado anulada cancelado cancelada annulé annulée storniert"
DENIED = """denied deny declined decline rejected reject refused failed fail failure error invalid blocked blacklisted
    hotlisted expired insufficient passback unsuccessful unauthorized unauthorised notaccepted notvalid nok
    denegado denegada rechazado rechazada negado negada recusado recusada refusé refusée abgelehnt rifiutato
    geweigerd 失败 拒绝"""
ACCEPTED = """ok accepted accept approved success successful succeeded valid validated granted allowed authorized
    authorised complete completed paid settled processed pass passed normal aceptado aceptada aprobado aprobada
    válido válida aceito aprovado accepté validé akzeptiert gültig 成功 正常"""
YES, NO = "true t yes y 1", "false f no n 0"

MOST_WORDS = 30  # a column with more unknown values than this holds no words, and may hold card ids
WORDS_NAMED = 8
WORDS_ADVICE = "say what they mean under [taps.words] in taptable.toml"


def _key(word: str) -> str:
    """A word without its case, accents and spacing. A code keeps its sign, and loses a spreadsheet's `.0`."""
    return plain(word) if any(map(str.isalpha, word)) else re.sub(r"[.,]0+$", "", word.strip())


def _meanings(*groups: tuple[str, str | list[str]]) -> dict[str, str]:
    """Each word's meaning. A later group overrules an earlier one."""
    return {
        _key(word): meaning
        for meaning, words in groups
        for word in (words.split() if isinstance(words, str) else words)
    }


def _look_up(column: pl.Series, meanings: Mapping[str, str]) -> pl.Series:
    """Each row's meaning: null for a blank, and `unknown` for a word that has none."""

    def meaning(text: str) -> str | None:
        if _key(text) in meanings:
            return meanings[_key(text)]
        if text.lower() in NO_VALUE:
            return None
        is_denial = any(meanings.get(plain(part)) == "denied" for part in re.findall(r"[^\W\d_]+", text))
        return "denied" if is_denial and not re.match(r"(?i)not?[\W_]", text) else "unknown"

    found = {text: meaning(text) for text in column.unique().drop_nulls()}
    return column.replace_strict(found, default=None, return_dtype=pl.String).cast(pl.String)


def tap_types(column: pl.Series, stated: Words) -> pl.Series:
    """`in`, `out`, `other`, `void`, `voided`, `unknown`, or null for a blank. A denial is no tap."""
    meanings = _meanings(
        ("in", f"{ON} {BOARDS} {FARES} i"),
        ("out", f"{OFF} {ALIGHTS} o"),
        ("other", NO_TAPS),
        ("void", VOIDS),
        ("voided", VOIDED),
        ("denied", DENIED),
        ("denied", stated.denied),
        ("in", stated.tap_in),
        ("out", stated.tap_out),
        ("other", stated.not_a_tap),
        ("void", stated.void),
    )
    return _look_up(column, meanings).replace("denied", "other")


def outcomes(column: pl.Series, header: str, stated: Words) -> pl.Series:
    """`accepted`, `denied`, `voided`, `unknown`, or null for a blank.

    Under a header that is itself an outcome, such as `is_denied`, the values are yes and no.
    """
    meanings = _meanings(("accepted", ACCEPTED), ("denied", DENIED), ("voided", f"{VOIDS} {VOIDED}"))
    if asked := meanings.get(plain(header).removeprefix("is")):
        meanings |= _meanings((asked, YES), ("denied" if asked == "accepted" else "accepted", NO))
    return _look_up(column, meanings | _meanings(("accepted", stated.accepted), ("denied", stated.denied)))


def header_of_tap_types(grid: Grid, taken: Mapping[str, str]) -> str | None:
    """A header that we do not know, under which nearly every row says that a rider boards or alights."""
    meanings = _meanings(("in", BOARDS), ("out", ALIGHTS))
    for place, header in enumerate(grid.headers):
        if header not in taken.values():
            sample = grid.rows[str(place)].gather_every(1 + grid.rows.height // 1000)
            found = _look_up(sample, meanings)
            if {"in", "out"} <= set(found) and 2 * found.is_in(["in", "out"]).sum() > len(found):
                return header
    return None


def safe_to_show(words: pl.Series, cards: pl.Series | None, stated: Words) -> pl.Series:
    """The words, with only its shape in place of each that could be a card id."""
    distinct = words.unique().drop_nulls()
    if len(distinct) > MOST_WORDS:
        return words.str.replace_all(r"\d", "9").str.replace_all(r"[^\W\d]", "x").str.head(40)
    private: set[str] = set()
    if cards is not None and len(distinct):
        # A row that has a tap's word for its card may have the card for its word.
        own_cards = cards.filter(words.is_not_null())
        swapped = (tap_types(own_cards, stated) != "unknown") & (own_cards.str.to_lowercase() != "cash")
        private = {*words.drop_nulls().filter(swapped), *distinct.filter(distinct.is_in(cards.implode()))}

    def shown(word: str) -> str:
        is_plain = len(word) <= 3 or (len(word) <= 40 and not any(map(str.isdigit, word)))
        return word if is_plain and word not in private else shape_of(word)

    return words.replace({word: shown(word) for word in distinct})


def listed(words: pl.Series) -> str:
    """The distinct words for a message, in the order given."""
    distinct = words.drop_nulls().unique(maintain_order=True)
    more = f" and {len(distinct) - WORDS_NAMED:,} more" if len(distinct) > WORDS_NAMED else ""
    return ", ".join(map(repr, distinct.head(WORDS_NAMED))) + more
