"""Works out what each row of a tap file is, from the words in its `tap_type` and its `outcome`."""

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
WORDS_NAMED = 8  # in one message
LONGEST_CODE, LONGEST_WORD = 3, 40  # in characters; a longer code with digits, or a longer word, may be a card id
SAMPLE_ROWS = 1000
WORDS_ADVICE = "say what they mean under [taps.words] in taptable.toml"


def _key(word: str) -> str:
    """Return a word without its case, accents and spacing. A code keeps its sign, and loses a spreadsheet's `.0`."""
    return plain(word) if any(map(str.isalpha, word)) else re.sub(r"[.,]0+$", "", word.strip())


def _meanings(*groups: tuple[str, str | list[str]]) -> dict[str, str]:
    """Return each word's meaning, from pairs of a meaning and its words. A later pair overrules an earlier one."""
    return {
        _key(word): meaning
        for meaning, words in groups
        for word in (words.split() if isinstance(words, str) else words)
    }


def _look_up(column: pl.Series, meanings: Mapping[str, str]) -> pl.Series:
    """Return each row's meaning: null for a blank, and `unknown` for a word that has none."""

    def meaning(text: str) -> str | None:
        if _key(text) in meanings:
            return meanings[_key(text)]
        if text.lower() in NO_VALUE:
            return None
        is_denial = any(meanings.get(plain(part)) == "denied" for part in re.findall(r"[^\W\d_]+", text))
        return "denied" if is_denial and not re.match(r"(?i)not?[\W_]", text) else "unknown"

    meaning_of_text = {text: meaning(text) for text in column.unique().drop_nulls()}
    return column.replace_strict(meaning_of_text, default=None, return_dtype=pl.String).cast(pl.String)


def tap_types(column: pl.Series, stated: Words) -> pl.Series:
    """Return each row's type: `in`, `out`, `other`, `void`, `voided`, `unknown`, or null. A denial is `other`."""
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
    """Return each row's outcome: `accepted`, `denied`, `voided`, `unknown`, or null for a blank.

    Args:
        header: The column's header. If it is itself an outcome, such as `is_denied`, the values are yes and no.
        stated: The words that the settings give meanings to, which overrule ours.
    """
    meanings = _meanings(("accepted", ACCEPTED), ("denied", DENIED), ("voided", f"{VOIDS} {VOIDED}"))
    if asked := meanings.get(plain(header).removeprefix("is")):
        meanings |= _meanings((asked, YES), ("denied" if asked == "accepted" else "accepted", NO))
    return _look_up(column, meanings | _meanings(("accepted", stated.accepted), ("denied", stated.denied)))


def header_of_tap_types(grid: Grid, taken: Mapping[str, str]) -> str | None:
    """Return a header not yet `taken` under which most rows say that a rider boards or alights, or None."""
    meanings = _meanings(("in", BOARDS), ("out", ALIGHTS))
    for place, header in enumerate(grid.headers):
        if header not in taken.values():
            sample = grid.rows[str(place)].gather_every(1 + grid.rows.height // SAMPLE_ROWS)
            types = _look_up(sample, meanings)
            if {"in", "out"} <= set(types) and 2 * types.is_in(["in", "out"]).sum() > len(types):
                return header
    return None


def safe_to_show(words: pl.Series, cards: pl.Series | None, stated: Words) -> pl.Series:
    """Return the words, with only its shape in place of each that could be a card id.

    Args:
        words: By row, a word for a message, or null.
        cards: By row, the card id, if the file has that column.
        stated: The words that the settings give meanings to.
    """
    distinct = words.unique().drop_nulls()
    if len(distinct) > MOST_WORDS:
        return words.str.replace_all(r"\d", "9").str.replace_all(r"[^\W\d]", "x").str.head(LONGEST_WORD)
    private: set[str] = set()
    if cards is not None and len(distinct):
        # A row that has a tap's word for its card may have the card for its word.
        cards_beside_words = cards.filter(words.is_not_null())
        is_swapped = (tap_types(cards_beside_words, stated) != "unknown") & (
            cards_beside_words.str.to_lowercase() != "cash"
        )
        private = {*words.drop_nulls().filter(is_swapped), *distinct.filter(distinct.is_in(cards.implode()))}

    def shown(word: str) -> str:
        is_plain = len(word) <= LONGEST_CODE or (len(word) <= LONGEST_WORD and not any(map(str.isdigit, word)))
        return word if is_plain and word not in private else shape_of(word)

    return words.replace({word: shown(word) for word in distinct})


def listed(words: pl.Series) -> str:
    """Return the first few distinct words, quoted for a message, and how many more there are."""
    distinct = words.drop_nulls().unique(maintain_order=True)
    more = f" and {len(distinct) - WORDS_NAMED:,} more" if len(distinct) > WORDS_NAMED else ""
    return ", ".join(map(repr, distinct.head(WORDS_NAMED))) + more
