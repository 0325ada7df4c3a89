# After loading it: meshhost journal summarizer llm-summarizer
containers: 1
config:
  url: http://127.0.0.1:11434/v1/chat/completions
  model: llama3.2
limits:
  timeout: 2m
allow:
  http: ["127.0.0.1:11434"]
  # A hosted model needs its key too:
  # secrets: {api_key: ...}
