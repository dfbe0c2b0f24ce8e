"""From alerts to people: filters, and delivery to a webhook, Alertmanager, chat, pagers and mail."""
