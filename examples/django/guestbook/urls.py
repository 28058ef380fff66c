from django.urls import path
from django.views.generic import CreateView

from guestbook.models import Entry

urlpatterns = [
    path(
        "",
        CreateView.as_view(
            model=Entry,
            fields=["text"],
            success_url="/",
            extra_context={"entries": lambda: Entry.objects.order_by("-written")},
        ),
    )
]
