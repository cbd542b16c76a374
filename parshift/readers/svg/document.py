"""An SVG file's elements, within the limits on size, and the style that the cascade gives each."""

import re
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import cssselect2
import tinycss2

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.drawings import check_piece_count
from parshift.readers.svg.syntax import NUMBER

Style = dict[str, str]
"""An element's attributes and properties."""
_DEEPEST, _MOST_ENTITY_TEXT, _LONGEST_VARIABLE = 100, 2**20, 100
_INHERITED = ("fill", "stroke", "marker", "color", "visibility", "clip-rule", "--")
"""How the names of the inherited properties begin."""
_GEOMETRY = ("x", "y", "width", "height", "cx", "cy", "r", "rx", "ry", "d")
_VARIABLE = re.compile(r"var\(\s*(--[\w-]+)\s*(?:,((?:[^()]|\([^()]*\))*))?\)")
_URL = re.compile(r"""\s*url\(\s*["']?([^"')]*)["']?\s*\)(.*)""", re.DOTALL)


class Document:
    def __init__(self, text: str) -> None:
        self.root = _parsed(text)
        self.doubts: dict[str, None] = {}
        """In order and once each."""
        if "<?xml-stylesheet" in text:
            self.leave_out("style sheets in other files")
        self.parents = {child: each for each in self.root.iter() for child in each}
        self._named: dict[str, Element] = {}
        self.labels: dict[Element, str] = {}
        counts: dict[str, int] = {}
        for each in self.root.iter():
            each.tag = each.tag.removeprefix("{http://www.w3.org/2000/svg}")
            counts[each.tag] = counts.get(each.tag, 0) + 1
            self.labels[each] = f"{each.tag} number {counts[each.tag]}"
            if name := each.get("id"):
                self._named.setdefault(f"#{name}", each)
                self.labels[each] = f"the {each.tag} {quoted(name)}"
        if self.root.tag.lower() != "svg":
            raise InputError(f"it is XML, but its root is {quoted(self.root.tag)}, not 'svg'")
        _check_depth(self.root, 0)
        self._declared = dict(self._cascade())
        for each in self.root.iter():  # Selectors mind the case, but nothing else here does.
            each.tag = each.tag.lower()
        self._expanded_size(self.root, {}, 0)

    def leave_out(self, kind: str) -> None:
        """Warn of something that a viewer may show."""
        self.doubts[f"it was read without {kind}"] = None

    def style(self, element: Element, outer: Style | None = None) -> Style:
        """It inherits from `outer`, which by default is the style of its parent in the file."""
        if outer is None:
            outer = self.style(self.parents[element]) if element in self.parents else {}
        style = {name: value for name, value in outer.items() if name.startswith(_INHERITED)}
        known = style | self._declared[element]

        def variable(use: re.Match[str]) -> str:
            return known.get(use[1], use[2] or "")[:_LONGEST_VARIABLE]

        for name, value in self._declared[element].items():
            if not name.startswith("--"):
                value = _VARIABLE.sub(variable, value).strip()
            if value in ("inherit", "unset", ""):
                style |= {name: outer[name]} if value == "inherit" and name in outer else {}
            elif value == "initial":
                style.pop(name, None)
            else:
                style[name] = value
        return style

    def target(self, value: str) -> tuple[Element | None, str | None]:
        """What url(#name) refers to, and the text after it, which is None if it is no url."""
        found = _URL.fullmatch(value)
        return (self._named.get(found[1]), found[2].strip()) if found else (None, None)

    def linked(self, element: Element) -> Element | None:
        link = element.get("href", element.get("{http://www.w3.org/1999/xlink}href", "#")).strip()
        if element.tag == "use" and not link.startswith("#"):
            raise InputError(
                f"{self.labels[element]} refers to {quoted(link)}, outside the file, which is "
                "never opened; copy that shape into the file"
            )
        return self._named.get(link)

    def _cascade(self) -> Iterator[tuple[Element, Style]]:
        """Attributes yield to rules, and rules that are not important to the style attribute."""
        matcher = cssselect2.Matcher()
        for sheet in self.root.iter("style"):
            if sheet.get("type", "text/css").lower() in ("text/css", ""):
                rules = tinycss2.parse_stylesheet("".join(sheet.itertext()), True, True)
                self._add_rules(matcher, rules, sheet.get("media", "all"))
        for wrapped in cssselect2.ElementWrapper.from_xml_root(self.root).iter_subtree():
            element = wrapped.etree_element
            rules = [
                rule for *_, pseudo_element, rule in matcher.match(wrapped) if not pseudo_element
            ]
            found = [each for rule in rules for each in rule]
            found += _declarations(element.get("style", ""))
            if element.tag != "svg" and any(name in _GEOMETRY for _, name, _ in found):
                self.doubts["its styles set sizes or places, which some viewers ignore"] = None
            ranked = sorted(found, key=lambda each: each[0])
            yield element, element.attrib | {name: value for _, name, value in ranked}

    def _add_rules(self, matcher: Any, rules: Iterable[Any], media: str) -> None:
        if media.strip().lower() not in ("all", "screen", ""):
            self.leave_out(f"styles for the media {quoted(media.strip())}")
            return
        for rule in rules:
            if rule.type == "qualified-rule":
                if any(token.type == "{} block" for token in rule.content):
                    self.leave_out("nested styles")
                try:
                    for selector in cssselect2.compile_selector_list(rule.prelude):
                        matcher.add_selector(selector, _declarations(rule.content))
                except cssselect2.SelectorError:
                    selector = tinycss2.serialize(rule.prelude).strip()
                    self.leave_out(f"styles for the selector {quoted(selector)}")
            elif rule.type == "at-rule" and rule.lower_at_keyword == "media":
                inner = tinycss2.parse_blocks_contents(rule.content or "", True, True)
                self._add_rules(matcher, inner, tinycss2.serialize(rule.prelude))
            elif rule.type == "at-rule" and rule.lower_at_keyword not in ("font-face", "charset"):
                self.leave_out(f"{quoted('@' + rule.lower_at_keyword)} rules")

    def _expanded_size(self, element: Element, known: dict[Element, int], depth: int) -> int:
        """About how many lines and curves it draws, with every reference replaced by a copy."""
        if depth > _DEEPEST:
            raise InputError(f"its copies or clips refer to themselves, or nest {_DEEPEST} deep")
        if element not in known:
            style = self.style(element)
            inner = [self.target(style.get(name, ""))[0] for name in ("clip-path", "mask")]
            inner += [*element, self.linked(element) if element.tag == "use" else None]
            numbers = re.findall(NUMBER, f"{style.get('d', '')} {style.get('points', '')}")
            sizes = (self._expanded_size(e, known, depth + 1) for e in inner if e is not None)
            known[element] = 1 + len(numbers) // 7 + sum(sizes)
            check_piece_count(known[element])
        return known[element]


def _declarations(content: Any) -> list[tuple[bool, str, str]]:
    """Whether each is important, its name, and its value."""
    return [
        (
            each.important,
            each.name if each.name.startswith("--") else each.lower_name,
            tinycss2.serialize(token for token in each.value if token.type != "comment"),
        )
        for each in (tinycss2.parse_blocks_contents(content, True, True) if content else ())
        if each.type == "declaration"
    ]


def _check_depth(element: Element, depth: int) -> None:
    if depth > _DEEPEST:
        raise InputError(f"its groups are nested more than {_DEEPEST} deep")
    for child in element:
        _check_depth(child, depth + 1)


def _parsed(text: str) -> Element:
    """ElementTree never fetches a document type or an outside entity."""
    entities = re.findall(r"""<!ENTITY\s[^"'>]*("[^"]*"|'[^']*')""", text)
    longest = max(map(len, entities), default=0)
    if any("&" in each for each in entities) or longest * text.count("&") > _MOST_ENTITY_TEXT:
        raise InputError("its XML entities are nested or too long; save it as plain SVG")
    try:
        # The declaration names the encoding that has already been undone.
        return ElementTree.fromstring(re.sub(r"\A\s*<\?xml\s[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"it is not well-formed XML: {error}") from None
