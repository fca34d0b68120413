"""The reader's messages, reworded for measurements that a model file names."""

import re

_VALUE = r"iso|cdc|point|comma|weeks|months|numbers|starts|ends|\w+-first|YEAR,[A-Z]+"
_FLAG = r"time|column|where|sheet|dates|weeks|decimal|times-are|dates-are"
# What is in quotes came from the file or the user, and stays as it is.
_WORDS = re.compile(
    rf"""(?<!\w)(?:'[^']*'|"[^"]*")|--(?P<key>{_FLAG})(?![\w-])(?: (?P<value>{_VALUE})\b)?"""
    r"|\b(?P<count>[Cc]ount)(?=s?\b)(?!s the)"
)


def in_keys(message: str) -> str:
    """`message` with keys in place of the command line's flags, and values in place of counts."""

    def reword(match: re.Match[str]) -> str:
        if match["count"]:
            return "Value" if match["count"].istitle() else "value"
        if not match["key"]:
            return match[0]
        key = match["key"].replace("-", "_")
        return f'`{key} = "{match["value"]}"`' if match["value"] else f"`{key}`"

    return _WORDS.sub(reword, message.replace("a second --where for it", "--where a list of both"))
