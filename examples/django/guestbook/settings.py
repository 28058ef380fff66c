import os

SECRET_KEY = os.environ["SECRET_KEY"]
ALLOWED_HOSTS = ["127.0.0.1"]
ROOT_URLCONF = "guestbook.urls"
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "guestbook"]
MIDDLEWARE = ["django.middleware.csrf.CsrfViewMiddleware"]
TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": os.environ["DATABASE"],
        # gossipd is a second writer, so a transaction takes the lock first, and waits for it.
        "OPTIONS": {"transaction_mode": "IMMEDIATE", "timeout": 30},
    }
}
