# After loading it: meshhost journal summarizer llm-summarizer
containers: 1
config:
  url: http://127.0.0.1:11434/v1/chat/completions
  model: llama3.2
  # The context that the server gives the model, for a request and its reply together.
  context_tokens: 4000
limits:
  # A summary may take five requests.
  timeout: 10m
# A summary is set aside once it has failed for this long. A pause that the model's service asks for counts.
retry:
  for: 1h
  max_delay: 1m
allow:
  http: ["127.0.0.1:11434"]
  # A hosted model needs its key too:
  # secrets: {api_key: ...}
