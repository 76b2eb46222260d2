//! Orders instructions so that running the earliest lanes first makes a warp reconverge.
//!
//! The compiler's layout will not do: it may put a join before one of its branches, or the exit of
//! a loop in the middle of its body, and lanes that got there first would run on alone. Here every
//! edge goes forward but those to the head of a loop, and each loop is contiguous.

/// The nodes that node 0 reaches, in that order.
pub fn by_flow(successors: &[Vec<usize>]) -> Vec<usize> {
    let mut predecessors = vec![Vec::new(); successors.len()];
    for (node, next) in successors.iter().enumerate() {
        next.iter().for_each(|&next| predecessors[next].push(node));
    }
    let mut order = Vec::new();
    let nodes: Vec<_> = (0..successors.len()).collect();
    arrange(0, &nodes, successors, &predecessors, &mut order);
    order
}

/// Without the edges into `head`, Kosaraju's algorithm yields the strongly connected components of
/// `nodes` in topological order. Each larger one is an inner loop, and is arranged in the same way.
fn arrange(
    head: usize,
    nodes: &[usize],
    successors: &[Vec<usize>],
    predecessors: &[Vec<usize>],
    order: &mut Vec<usize>,
) {
    let mut open = vec![false; successors.len()];
    nodes.iter().for_each(|&node| open[node] = true);
    let reached = postorder(head, successors, &mut open);

    open.fill(false);
    reached.iter().for_each(|&node| open[node] = node != head);
    order.push(head);
    for &node in reached.iter().rev() {
        if open[node] {
            match postorder(node, predecessors, &mut open).as_slice() {
                [_] => order.push(node),
                component => arrange(node, component, successors, predecessors, order),
            }
        }
    }
}

/// A depth-first search through the open nodes, which closes those that it visits.
fn postorder(start: usize, edges: &[Vec<usize>], open: &mut [bool]) -> Vec<usize> {
    let (mut finished, mut path) = (Vec::new(), vec![start]);
    open[start] = false;
    while let Some(&node) = path.last() {
        match edges[node].iter().find(|&&next| open[next]) {
            Some(&next) => {
                open[next] = false;
                path.push(next);
            }
            None => finished.extend(path.pop()),
        }
    }
    finished
}
