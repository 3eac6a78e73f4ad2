"""Asks once, and prints the answer. Usage: openai_client.py PORT KEY whole|stream|leave MODEL"""

import sys

from openai import DefaultHttpxClient, OpenAI, RateLimitError
from openai.types.chat import ChatCompletionMessageParam


def ask(port: str, key: str, how: str, model: str) -> str:
    chat = OpenAI(
        base_url=f"http://127.0.0.1:{port}/v1",
        api_key="not for any provider",
        default_headers={"ApiKey": key},
        http_client=DefaultHttpxClient(trust_env=False),
        max_retries=0,
    ).chat.completions
    messages: list[ChatCompletionMessageParam] = [{"role": "user", "content": "Who are you?"}]
    if how == "whole":
        return chat.create(model=model, messages=messages).choices[0].message.content or ""
    with chat.create(model=model, messages=messages, stream=True) as stream:
        words = (choice.delta.content or "" for chunk in stream for choice in chunk.choices)
        return next(words) if how == "leave" else "".join(words)


try:
    print(ask(*sys.argv[1:]))
except RateLimitError:
    print("RateLimitError")
