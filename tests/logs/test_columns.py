import pytest

from stream_lnet.errors import InputError
from tests.logs.samples import CLEAN, EVENTS, body, read


@pytest.mark.parametrize(
    "header",
    [
        "TS,DST,note,SRC",
        "Timestamp,To,Subject,From",
        "sent_at,Recipient,size,Sender",
        "Time (UTC),target_id,source_type,source_id",
        "event_time,dst_ip,port,src_ip",
        "timestamp,movieId,rating,userId",
        "Start Date,End Station,Bike,Start Station",
        "ts,id.resp_h,proto,id.orig_h",
    ],
)
def test_usual_names_are_recognised_and_the_choice_is_stated(tmp_path, header):
    reading = read(tmp_path, header + "\n" + body("{e},{t},x,{s}"))
    time, target, _, source = header.split(",")
    assert reading.events == EVENTS
    assert f"source = '{source}', target = '{target}', time = '{time}'" in reading.said


def test_flags_take_a_name_in_any_case_or_a_position(tmp_path):
    reading = read(tmp_path, CLEAN, source="TARGET", target="1")
    assert reading.events == [(target, source, time) for source, target, time in EVENTS]


def test_the_ends_follow_once_the_time_is_named(tmp_path):
    assert read(tmp_path, "20 5 6\n40 6 7\n", time="1").events == [("5", "6", 20), ("6", "7", 40)]


@pytest.mark.parametrize(("header", "time"), [("from,to,Date,Time", None), ("from,to,Tag,Uhr", "Tag+Uhr")])
def test_a_date_and_a_time_of_day_are_joined(tmp_path, header, time):
    assert read(tmp_path, header + "\n" + body("{s},{t},{m:%d.%m.%Y},{m:%H:%M:%S}"), time=time).events == EVENTS


def test_a_count_is_taken_by_name_and_a_weight_only_when_asked(tmp_path):
    counted, weighted = (f"from,to,time,{name}\n" + body("{s},{t},{e},{n}") for name in ("Count", "weight"))
    assert read(tmp_path, counted).counts == read(tmp_path, weighted, count="weight").counts == [1, 2, 3, 4, 5]
    assert read(tmp_path, counted, count="none").counts == read(tmp_path, weighted).counts == [1] * 5
    assert "--count 4" in read(tmp_path, weighted).said


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("20 9 6\n40 6 5\n", {}, "which column is the time.*try --time 1"),
        ("from,to,opened,closed\n" + body("{s},{t},{m},{m}"), {}, "which column is the time.*--time"),
        ("from,to,time,timestamp\n" + body("{s},{t},{e},{e}"), {}, "'time' or 'timestamp'.*--time"),
        ("from,to,amount\na,b,5\nb,a,3\n", {}, "which column is the time"),
        ("source,target,weight\na,b,5\nb,a,3\n", {}, "which column is the time"),
        (body("{e},{s},{t},x"), {}, "give --source and --target"),
        ("target,time,comment\n" + body("{t},{e},fine"), {}, "give --source"),
        ("a,b\nb,c\n", {}, "needs columns for source, target and time"),
        (CLEAN, {"source": "sorce"}, "--source: there is no column 'sorce'.*Did you mean 'source'"),
        (CLEAN, {"time": "0"}, "count from 1"),
        (CLEAN, {"time": "4"}, "no column '4'"),
        (CLEAN, {"source": "1", "target": "source"}, "are both 'source'"),
    ],
)
def test_doubt_about_a_column_names_the_flag_that_settles_it(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **options)
