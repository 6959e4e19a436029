import asyncio
import time

import anyio
import pytest

import tallywire as tw

pytestmark = pytest.mark.both_loops


class Tally(tw.Actor):
    def __init__(self, story):
        self.story, self.total = story, 0

    async def on_start(self):
        self.story.append("start")

    async def on_stop(self):
        self.story.append(f"stop at {self.total}")

    async def receive(self, message):
        if isinstance(message, anyio.Event):
            await message.wait()
        elif message == 0:
            raise ZeroDivisionError
        else:
            self.total += message
        return self.total


async def test_messages_are_handled_in_order_and_all_before_stopping():
    story = []
    async with tw.Supervisor() as supervisor:
        ref = await supervisor.spawn(Tally, story)
        ref.tell(1)
        assert await ref.ask(2) == 3
        ref.tell(4)
    assert story == ["start", "stop at 7"] and not ref.alive
    with pytest.raises(tw.ActorError, match="Tally has stopped"):
        ref.tell(1)


async def test_a_full_mailbox_refuses_tell_and_makes_send_wait():
    async with tw.Supervisor() as supervisor:
        ref = await supervisor.spawn(Tally, [], mailbox=2)
        ref.tell(1)
        ref.tell(1)
        with pytest.raises(tw.MailboxFull):
            ref.tell(1)
        for _ in range(50):
            await ref.send(1)
        assert await ref.ask(1) == 53


async def test_ask_has_a_deadline_and_an_abandoned_request_is_skipped():
    async with tw.Supervisor() as supervisor:
        ref = await supervisor.spawn(Tally, [])
        ref.tell(gate := anyio.Event())
        with pytest.raises(tw.AskTimeout):
            await ref.ask(100, timeout=0.02)
        gate.set()
        assert await ref.ask(1) == 1


async def test_stopping_fails_every_pending_request():
    story = []
    async with tw.Supervisor() as supervisor:
        ref = await supervisor.spawn(Tally, story, mailbox=2)
        asking = [asyncio.ensure_future(ref.ask(message)) for message in (anyio.Event(), 1, 2, 3, 4)]
        await anyio.sleep(0.05)
        await ref.stop(timeout=0.02)
        results = await asyncio.gather(*asking, return_exceptions=True)
    assert [type(result) for result in results] == [tw.ActorError] * 5
    assert story == ["start", "stop at 0"]


async def test_a_crash_restarts_with_the_mailbox_kept_until_the_limit():
    story, reported = [], []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: reported.append(context["exception"]))
    with pytest.raises(tw.ActorError, match="tally crashed: ZeroDivisionError") as raised:
        async with tw.Supervisor() as supervisor:
            ref = await supervisor.spawn(Tally, story, name="tally", restarts=2)
            for message in (5, 0, 7):
                ref.tell(message)
            assert await ref.ask(1) == 8
            with pytest.raises(tw.ActorError, match="crashed"):
                await ref.ask(0)
            ref.tell(0)
            await anyio.sleep(10)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)
    assert story == ["start", "stop at 5", "start", "stop at 8", "start", "stop at 0"]
    assert [type(error) for error in reported] == [ZeroDivisionError] * 2


async def test_old_crashes_do_not_count_against_the_limit():
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)
    async with tw.Supervisor() as supervisor:
        ref = await supervisor.spawn(Tally, [], restarts=1, within=0.01)
        for _ in range(3):
            ref.tell(0)
            assert await ref.ask(1) == 1
            await anyio.sleep(0.03)


async def test_a_failing_start_and_the_callers_own_error_come_out_plain():
    class Stillborn(tw.Actor):
        async def on_start(self):
            raise KeyError("start")

    story = []
    with pytest.raises(ValueError, match="mine"):
        async with tw.Supervisor() as supervisor:
            with pytest.raises(KeyError):
                await supervisor.spawn(Stillborn)
            await supervisor.spawn(Tally, story)
            raise ValueError("mine")
    assert story == ["start", "stop at 0"]


@pytest.mark.parametrize("through_a_task", [False, True])
async def test_an_actor_that_stops_itself_goes_on_to_the_end_of_its_mailbox(through_a_task):
    class Quitter(Tally):
        async def receive(self, message):
            if message == "stop":
                stopping = self.ref.stop(timeout=1000)
                await (asyncio.create_task(stopping) if through_a_task else stopping)
                return "bye"
            return await super().receive(message)

    story = []
    async with tw.Supervisor() as supervisor:
        ref = await supervisor.spawn(Quitter, story)
        answer = asyncio.ensure_future(ref.ask("stop"))
        await asyncio.sleep(0)
        ref.tell(2)
        ref.tell(3)
        assert await answer == "bye" and not ref.alive
    assert story == ["start", "stop at 5"]


@pytest.mark.parametrize("begun", [False, True])
async def test_stop_keeps_its_timeout_behind_slow_messages_that_never_await(begun):
    class Slow(tw.Actor):
        def receive(self, message):
            handled.append(time.sleep(0.01))

    handled = []
    async with tw.Supervisor() as supervisor:
        ref = await supervisor.spawn(Slow)
        for number in range(1000):
            ref.tell(number)
        while begun and not handled:
            await asyncio.sleep(0)
        await ref.stop(timeout=0.1)
    assert len(handled) < 40
