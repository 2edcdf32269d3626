"""The CTC loss and its gradient with respect to the logits."""

from typing import Any

from fstcore import ctc_transcript
from fstcore_bench.contenders import Contender, Work, library
from fstcore_bench.plans import Task
from fstcore_bench.sources import reference_tokens


class CtcLoss(Contender):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        torch = self.torch = library("torch")
        torch.set_num_threads(task.arguments["threads"])
        logits = torch.nn.utils.rnn.pad_sequence(list(map(torch.from_numpy, inputs)), batch_first=True)
        lengths, transcripts = torch.tensor(list(map(len, inputs))), reference_tokens()[: len(inputs)]
        logits.requires_grad_()

        def step() -> tuple[Any, Any]:
            costs = self.costs(logits.log_softmax(2), lengths, transcripts)
            return costs.detach(), torch.autograd.grad(costs.sum(), logits)[0]

        return step

    def costs(self, log_probs: Any, lengths: Any, transcripts: list[list[int]]) -> Any:
        torch = self.torch
        targets = torch.tensor([token for tokens in transcripts for token in tokens])
        sizes = torch.tensor(list(map(len, transcripts)))
        by_frame = log_probs.transpose(0, 1)
        return torch.nn.functional.ctc_loss(by_frame, targets, lengths, sizes, reduction="none")

    def answer(self, task: Task, result: tuple[Any, Any]) -> list[float]:
        return [*result[0].tolist(), *result[1].square().sum(dim=(1, 2)).tolist()]


class TotalCost(CtcLoss):
    def costs(self, log_probs: Any, lengths: Any, transcripts: list[list[int]]) -> Any:
        from fstcore.torch import total_cost

        return total_cost(list(map(ctc_transcript, transcripts)), log_probs, lengths)
